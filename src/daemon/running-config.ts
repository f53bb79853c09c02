/**
 * The config that a daemon runs on, with the bytes of its files and the addresses of its names. A
 * spare is given those sources, so a crash applies no edit, and no half-written file keeps a daemon
 * from coming back.
 */

import { problemsOf } from "../config/checks.ts";
import { fileReader, fromMemory, now, type Reading, soon } from "../config/files.ts";
import { readingConfig } from "../config/load.ts";
import {
  type Addresses,
  addressesFrom,
  type Known,
  namesIn,
  withAddresses,
} from "../config/names.ts";
import { keepFixed } from "../config/restart-keys.ts";
import type { Config } from "../config/schema.ts";
import { ConfigError } from "../config/errors.ts";
import type { Problem } from "../control/health/problem.ts";
import { configProblems } from "../control/health/process.ts";
import type { Clock } from "../host/clock.ts";

interface Sources<Content = Uint8Array> {
  readonly file: string;
  /** By path. In `text`, they are in Base64. */
  readonly files: Record<string, Content>;
  readonly names: Known;
}

/** In Base64 they must fit the longest string that V8 has, of about 512 Mi characters. */
const MAX_SOURCES = 360 << 20;

/** Bytes of a file in one piece of `text`. Base64 takes them in threes. */
const PIECE = 3 << 15;

export class RunningConfig {
  /** The config as written, with its host names. */
  readonly written: Config;
  /**
   * The config with an address or a placeholder for each name. `settingsInUse` gives its settings.
   */
  readonly config: Config;
  readonly addresses: Addresses;
  /** The keys whose changes are not in force. */
  readonly restartNeeded: string[];
  /**
   * The sources of the start, and of the last reload if any. Only a supervised daemon keeps them.
   */
  readonly #sources: readonly Sources[];
  #problems: Problem[] | undefined;

  private constructor(
    written: Config,
    restartNeeded: string[],
    sources: readonly Sources[],
    addresses: Addresses = new Map(),
  ) {
    this.written = written;
    this.config = withAddresses(written, addresses);
    this.addresses = addresses;
    this.restartNeeded = restartNeeded;
    this.#sources = sources;
  }

  /** Looks up no name. Throws a `ConfigError`. */
  static read(file: string, keepsSources: boolean): RunningConfig {
    return now(RunningConfig.#reading(file, keepsSources));
  }

  static *#reading(file: string, keepsSources: boolean): Reading<RunningConfig> {
    const read = fileReader();
    if (!keepsSources) return new RunningConfig(yield* readingConfig(file, read), [], []);
    const files: Sources["files"] = {};
    const written = yield* readingConfig(file, function* (path, limit) {
      return files[path] = yield* read(path, limit);
    });
    return new RunningConfig(written, [], [{ file, files, names: {} }]);
  }

  /**
   * Rebuilds a config from its `text`. A spare that has one `already` need not parse the start's.
   */
  static replay(text: string, already?: RunningConfig): RunningConfig {
    const all = (JSON.parse(text) as Sources<string>[]).map(({ file, files, names }): Sources => {
      const entries = Object.entries(files).map((
        [path, each],
      ) => [path, Uint8Array.fromBase64(each)]);
      return { file, files: Object.fromEntries(entries), names };
    });
    const read = ({ file, files }: Sources): Config =>
      now(readingConfig(file, fromMemory((path) => files[path])));
    const latest = read(all.at(-1)!);
    const first = all.length === 1 ? latest : already?.written ?? read(all[0]);
    const { config, restartNeeded } = keepFixed(first, latest);
    return new RunningConfig(config, restartNeeded, all, addressesFrom(config, knownIn(all)));
  }

  /** The addresses of the names in a config's `text`. */
  static knownIn(text: string): Known {
    return knownIn(JSON.parse(text));
  }

  /** The config's warnings and advice. */
  get problems(): Problem[] {
    return this.#problems ??= configProblems(this.config);
  }

  get names(): string[] {
    return namesIn(this.written);
  }

  get known(): Known {
    return Object.fromEntries(
      Array.from(this.addresses, ([name, address]) => [name, [`${address}`]]),
    );
  }

  /** The sources as JSON. The text holds keys in the clear. */
  get text(): string {
    return [...this.pieces()].join("");
  }

  /** `text` in pieces, for a caller that must not block. */
  *pieces(): Generator<string, void> {
    yield "[";
    for (const [index, { file, files, names }] of this.#sources.entries()) {
      yield `${index > 0 ? "," : ""}{"file":${JSON.stringify(file)},"files":{`;
      for (const [number, [path, bytes]] of Object.entries(files).entries()) {
        yield `${number > 0 ? "," : ""}${JSON.stringify(path)}:"`;
        for (let at = 0; at < bytes.length; at += PIECE) {
          yield bytes.subarray(at, at + PIECE).toBase64();
        }
        yield '"';
      }
      yield `},"names":${JSON.stringify(names)}}`;
    }
    yield "]";
  }

  /** The same config with other addresses. Returns `this` if no address differs. */
  at(addresses: Addresses): RunningConfig {
    if (addresses.size === this.addresses.size && this.moves(addresses).length === 0) return this;
    const { known } = new RunningConfig(this.written, [], [], addresses);
    const sources = this.#sources.map((each) => ({ ...each, names: { ...each.names, ...known } }));
    return new RunningConfig(this.written, this.restartNeeded, sources, addresses);
  }

  /** The names whose address in `addresses` differs from the one in this config. */
  moves(addresses: Addresses): string[] {
    return [...addresses.keys()].filter((name) =>
      !this.addresses.get(name)?.equals(addresses.get(name)!)
    );
  }

  /** The file as it is now, with the running values of the keys that need a restart. */
  async reread(file: string, clock: Clock): Promise<RunningConfig> {
    const next = await soon(clock, RunningConfig.#reading(file, this.#sources.length > 0));
    const sources = [...this.#sources.slice(0, 1), ...next.#sources];
    const contents = sources.flatMap(({ files }) => Object.values(files));
    if (contents.reduce((sum, { length }) => sum + length, 0) > MAX_SOURCES) {
      throw new ConfigError(file, [
        'is too large to keep for a spare beside the config of the start; run "itr-agent restart"',
      ]);
    }
    const { config, restartNeeded } = keepFixed(this.written, next.written);
    const kept = new RunningConfig(config, restartNeeded, sources);
    if (restartNeeded.length === 0) return kept;
    // The running values must not hide a mistake that the next start would meet.
    const mistakes = [...problemsOf(next.config)];
    if (mistakes.length > 0) throw new ConfigError(file, mistakes);
    const [conflict] = problemsOf(kept.config);
    if (conflict === undefined) return kept;
    const [key, keys] = [conflict.split(":")[0], restartNeeded.join(", ")];
    throw new ConfigError(file, [
      `${key}: needs the new ${keys}, which only a restart applies; restart the daemon`,
    ]);
  }
}

function knownIn(sources: readonly Sources<unknown>[]): Known {
  return Object.fromEntries(sources.flatMap(({ names }) => Object.entries(names)));
}
