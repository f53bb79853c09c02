/**
 * The config that a daemon runs on, and the files and names that it came from. A spare is given
 * those, so a crash applies no edit, and no half-written file keeps a daemon from coming back.
 */

import { loadConfig, systemLookup } from "../config/load.ts";
import { keepFixed } from "../config/restart-keys.ts";
import type { Config } from "../config/schema.ts";

interface Sources {
  readonly file: string;
  /** By path, in Base64. */
  readonly files: Record<string, string>;
  readonly names: Record<string, string[]>;
}

export class RunningConfig {
  readonly config: Config;
  /** The keys whose changes are not in force. */
  readonly restartNeeded: string[];
  /** Those of the start, and of the last reload if there was one. Only a held daemon keeps them. */
  readonly #sources: readonly Sources[];

  private constructor(config: Config, restartNeeded: string[], sources: readonly Sources[]) {
    this.config = config;
    this.restartNeeded = restartNeeded;
    this.#sources = sources;
  }

  /** Throws a `ConfigError`. */
  static async read(file: string, keepsSources: boolean): Promise<RunningConfig> {
    if (!keepsSources) return new RunningConfig(await loadConfig(file), [], []);
    const sources: Sources = { file, files: {}, names: {} };
    const lookup = async (name: string): Promise<string[]> =>
      sources.names[name] = await systemLookup(name);
    const config = await loadConfig(file, lookup, (path) => {
      const bytes = Deno.readFileSync(path);
      sources.files[path] = bytes.toBase64();
      return bytes;
    });
    return new RunningConfig(config, [], [sources]);
  }

  /** From what `text` gave. */
  static async replay(text: string): Promise<RunningConfig> {
    const all: Sources[] = JSON.parse(text);
    const [first, latest] = await Promise.all(
      all.map(({ file, files, names }) =>
        loadConfig(
          file,
          (name) => Promise.resolve(names[name]),
          (path) => Uint8Array.fromBase64(files[path]),
        )
      ),
    );
    return new RunningConfig(latest ?? first, latest ? keepFixed(first, latest) : [], all);
  }

  /** It holds keys in the clear. */
  get text(): string {
    return JSON.stringify(this.#sources);
  }

  /** The file as it is now, with the running values of the keys that need a restart. */
  async reread(file: string): Promise<RunningConfig> {
    const next = await RunningConfig.read(file, this.#sources.length > 0);
    const sources = [...this.#sources.slice(0, 1), ...next.#sources];
    return new RunningConfig(next.config, keepFixed(this.config, next.config), sources);
  }
}
