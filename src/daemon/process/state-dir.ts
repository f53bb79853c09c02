/**
 * The files in `state_dir`. A file is replaced as a whole or not at all. Anything may have been put
 * there, so a pipe, a device or a huge file must not stop the daemon.
 */

import { dirname, join } from "node:path";
import { CATALOGUE } from "../../control/health/catalogue.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import type { Clock } from "../../host/clock.ts";
import { attempt } from "../../io/attempt.ts";
import { fileProblem, fileRemedy } from "../../io/system-error.ts";
import { writeAll } from "../../io/write-all.ts";
import { WireError } from "../../wire/bytes.ts";

const HEAD = 64;

/** `check` sees the first bytes and the size, and throws if the rest is not worth reading. */
export function readPlainFile(
  path: string,
  check: (head: Uint8Array, size: number) => void,
): Uint8Array {
  const { isFile, size } = Deno.statSync(path);
  if (!isFile) throw new WireError("malformed", "it is no plain file");
  using file = Deno.openSync(path);
  const head = new Uint8Array(HEAD);
  check(head.subarray(0, file.readSync(head) ?? 0), size);
  return Deno.readFileSync(path);
}

/** Whether `readPlainFile` has failed because there is no file. */
export function isMissingFile(error: unknown): boolean {
  return error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory;
}

/** For a file that the system refuses to read, and that may be sound. */
export function unreadProblem(path: string, error: unknown): Problem {
  const message = `cannot read ${path}, so nothing is saved there: ${fileProblem(error)}`;
  const remedy = fileRemedy(error, CATALOGUE.state_file_unread.remedy);
  return problem("state_file_unread", message, { remedy });
}

/** The new file takes the old one's name only once `write` has filled it and it is on the disk. */
export async function replaceFile<T>(
  path: string,
  write: (file: Deno.FsFile) => Promise<T>,
): Promise<T> {
  const temporary = `${path}.new`;
  try {
    await Deno.mkdir(dirname(path), { recursive: true, mode: 0o700 });
    const options = { write: true, create: true, truncate: true, mode: 0o600 };
    using file = await Deno.open(temporary, options);
    const result = await write(file);
    await file.sync();
    await Deno.rename(temporary, path);
    return result;
  } catch (error) {
    await Deno.remove(temporary).catch(() => {});
    throw error;
  }
}

/** Stored under the key `$version`, which no host name can be. */
const SMALL_FILE_VERSION = 1;

const MAX_SMALL_FILE = 4 << 20;

/**
 * A few facts as JSON. The agent can do without them, so bad content and a failed write are ignored.
 * A file that cannot be read may be sound, and is not written until it has been read.
 */
export class SmallFile<T> {
  /** Why the last `read` has failed, if a later one may succeed. */
  problem: Problem | undefined;

  readonly #folder: string | undefined;
  readonly #name: string;
  #writing: Promise<void> = Promise.resolve();
  #next: T | undefined;

  /** Without a folder, nothing is read or written. */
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
        if (size > MAX_SMALL_FILE) throw new WireError("malformed", "it is too large");
      });
      const { $version, ...facts } = attempt(() => JSON.parse(new TextDecoder().decode(bytes))) ??
        {};
      return $version === SMALL_FILE_VERSION ? facts : {};
    } catch (error) {
      if (error instanceof WireError || isMissingFile(error)) return {};
      this.problem = unreadProblem(path, error);
      return {};
    }
  }

  /** If several values wait for an earlier write to end, only the last is written. */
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
      `${JSON.stringify({ $version: SMALL_FILE_VERSION, ...this.#next })}\n`,
    );
    this.#next = undefined;
    await replaceFile(join(folder, this.#name), (file) => writeAll(file, bytes)).catch(() => {});
  }
}

const FIRST_TRIAL = 2000;
const TRIAL_INTERVAL = 5000;

/** Writes to `state_dir` now and then, since an idle agent saves nothing and would miss a failure. */
export class StateFolder {
  readonly #clock: Clock;
  readonly #path: string | undefined;
  #problems: Problem[] = [];
  #dueAt: number | undefined;

  constructor(clock: Clock, path: string | undefined) {
    this.#clock = clock;
    this.#path = path;
  }

  /**
   * What the last trial has found. While `saveFails`, no new trial adds a second problem for it.
   */
  review(saveFails: boolean): Problem[] {
    const now = this.#clock.now();
    this.#dueAt ??= now + FIRST_TRIAL;
    if (this.#path && now >= this.#dueAt && !(saveFails && this.#problems.length === 0)) {
      this.#dueAt = Infinity;
      this.#try(this.#path).finally(() => this.#dueAt = this.#clock.now() + TRIAL_INTERVAL);
    }
    return this.#problems;
  }

  /** The byte is not synced, so as a rule it never reaches the disk. */
  async #try(folder: string): Promise<void> {
    const file = join(folder, ".writable");
    try {
      await Deno.mkdir(folder, { recursive: true, mode: 0o700 });
      await Deno.writeFile(file, Uint8Array.of(0), { mode: 0o600 });
      this.#problems = [];
    } catch (error) {
      const message = `cannot write to state_dir ${folder}: ${fileProblem(error)}`;
      this.#problems = [problem("state_dir_unwritable", message)];
    }
    await Deno.remove(file).catch(() => {});
  }
}
