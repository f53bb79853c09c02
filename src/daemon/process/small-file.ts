/**
 * A few facts in `state_dir`, as JSON. The agent can do without them, so bad content and a failed
 * write are passed over. A file that cannot be read may be sound, and is not written before it is read.
 */

import { join } from "node:path";
import type { Problem } from "../../control/health/problem.ts";
import { attempt } from "../../io/attempt.ts";
import { writeAll } from "../../io/write-all.ts";
import { WireError } from "../../wire/bytes.ts";
import { isMissingFile, readPlainFile, unreadProblem } from "./plain-file.ts";

/** Its key is one that no host name can be. */
const VERSION = 1;

const MAX_SIZE = 4 << 20;

export class SmallFile<T> {
  /** Why the last `read` has failed, if another one may succeed. */
  problem: Problem | undefined;

  readonly #folder: string | undefined;
  readonly #name: string;
  #writing: Promise<void> = Promise.resolve();
  #next: T | undefined;

  /** Without a folder, it keeps nothing. */
  constructor(folder: string | undefined, name: string) {
    this.#folder = folder;
    this.#name = name;
  }

  /** Anything may have been put there, so the caller checks what it takes. */
  read(): Record<string, unknown> {
    if (!this.#folder) return {};
    const path = join(this.#folder, this.#name);
    this.problem = undefined;
    try {
      const bytes = readPlainFile(path, (_, size) => {
        if (size > MAX_SIZE) throw new WireError("malformed", "it is too large");
      });
      const { $version, ...facts } = attempt(() => JSON.parse(new TextDecoder().decode(bytes))) ??
        {};
      return $version === VERSION ? facts : {};
    } catch (error) {
      if (error instanceof WireError || isMissingFile(error)) return {};
      this.problem = unreadProblem(path, error);
      return {};
    }
  }

  /** Of the values that wait for a write to end, only the last is written. */
  write(value: T): Promise<void> {
    if (this.problem) return this.#writing;
    const folder = this.#folder;
    if (folder && this.#next === undefined) {
      this.#writing = this.#writing.then(() => this.#replace(folder));
    }
    this.#next = value;
    return this.#writing;
  }

  async #replace(folder: string): Promise<void> {
    const bytes = new TextEncoder().encode(
      `${JSON.stringify({ $version: VERSION, ...this.#next })}\n`,
    );
    this.#next = undefined;
    const path = join(folder, this.#name);
    try {
      await Deno.mkdir(folder, { recursive: true, mode: 0o700 });
      const options = { write: true, create: true, truncate: true, mode: 0o600 };
      using file = await Deno.open(`${path}.new`, options);
      await writeAll(file, bytes);
      await file.sync();
      await Deno.rename(`${path}.new`, path);
    } catch {
      await Deno.remove(`${path}.new`).catch(() => {});
    }
  }
}
