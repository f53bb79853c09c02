/**
 * Keeps one table in a file in `state_dir`. A failure here only gives a warning.
 *
 * A file with bad content is set aside. A file that the system refuses to read may be sound, so
 * nothing is saved over it, and it is loaded as soon as it can be read.
 */

import { Buffer } from "node:buffer";
import { join } from "node:path";
import { CATALOGUE } from "../control/health/catalogue.ts";
import { problemText } from "../control/health/problem.ts";
import type { StateFileCode } from "../control/status-fields.ts";
import { Timer } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import type { Host } from "../host/host.ts";
import { inSlices } from "../host/jobs.ts";
import { fileProblem, fileProblemAndRemedy } from "../io/system-error.ts";
import { writeAll } from "../io/write-all.ts";
import { openFile, openHeader, type Snapshot, type StateFile } from "../table/state-file.ts";
import { WireError } from "../wire/bytes.ts";
import { isMissingFile, readPlainFile, replaceFile, unreadProblem } from "./process/state-dir.ts";
import type { WallClock } from "./process/wall-clock.ts";

const CHECK_INTERVAL = 250;
/** Bytes saved a millisecond, on average. Pacing by a save's duration would starve a busy host. */
const SAVE_RATE = 5000;
/** A snapshot may be dated this far ahead, since clocks are corrected in small steps. */
const CLOCK_TOLERANCE = 2000;
/** For this long, a file is loaded again if a step of the clock makes it younger. */
const RELOAD_WINDOW = 3_600_000;
/** A save that has failed is tried again after this long at most. */
const RETRY = 5000;
/** The time between two tries to load a file that could not be read. */
const LOAD_RETRY = 1000;
const WRITE_SIZE = 256 << 10;

export class SnapshotStore {
  readonly file: StateFile;
  readonly path: string;
  /** The least time between two saves. */
  interval: number;
  /** When the last save ended, on the host's clock. */
  savedAt: number | undefined;
  /** Resolves once the file is in the table. */
  loaded: Promise<void> = Promise.resolve();
  /** Hears when `unread` has changed. */
  onChange: (() => void) | undefined;
  readonly #host: Host;
  readonly #wallClock: WallClock;
  readonly #folder: string;
  readonly #timer: Timer;
  #busy: Promise<void> = Promise.resolve();
  /** Why the last load or save has failed. */
  #failure: { code: StateFileCode; text: string } | undefined;
  #loading = false;
  #stopped = false;
  /** When to try again, if the file could neither be loaded nor set aside. */
  #retryAt: number | undefined;
  #savedRevision = 0;
  /** When the last save began, and the bytes that it wrote. */
  #last = { startedAt: -Infinity, size: 0 };
  /** The steps of the wall clock that have been dealt with. */
  #steps = 0;
  /** A file from an earlier boot, and its age by a wall clock that may not have been set yet. */
  #uncertainAge: { snapshot: Snapshot; age: number; until: number } | undefined;

  constructor(host: Host, wallClock: WallClock, file: StateFile, folder: string, interval: number) {
    this.#host = host;
    this.#wallClock = wallClock;
    this.file = file;
    this.#folder = folder;
    this.path = join(folder, file.name);
    this.interval = interval;
    this.#timer = new Timer(host.clock, () => this.#run(this.#saveIfDue()));
  }

  get problem(): string | undefined {
    return this.#failure?.text;
  }

  get code(): StateFileCode | undefined {
    return this.#failure?.code;
  }

  /** The file has yet to be loaded, and no snapshot is saved until then. */
  get unread(): boolean {
    return this.#retryAt !== undefined;
  }

  /** With `load`, the first entries are in the table at once; the rest follow between packets. */
  start(load = true): void {
    if (load) this.loaded = this.#load();
    this.#run(this.loaded);
  }

  /** The cache has been cleared, so what is still being loaded is not wanted. */
  cancelLoad(): void {
    this.#loading = false;
    this.#uncertainAge = undefined;
    this.#markRead();
  }

  /** Saves a last time. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#timer.stop();
    await this.#busy;
    this.#takeClockStep();
    await this.#save();
  }

  #run(work: Promise<void>): void {
    this.#busy = work.finally(() => this.#stopped || this.#timer.start(CHECK_INTERVAL));
  }

  #saveIfDue(): Promise<void> {
    const now = this.#host.clock.now();
    if (this.#retryAt !== undefined) {
      return now < this.#retryAt ? Promise.resolve() : this.loaded = this.#load();
    }
    if (this.#uncertainAge && now > this.#uncertainAge.until) this.#uncertainAge = undefined;
    if (this.#takeClockStep() && this.#uncertainAge) {
      const { snapshot, age } = this.#uncertainAge;
      const better = Date.now() - snapshot.savedAt;
      // The file's entries are unconfirmed, so any that a wrong age has spared do no harm.
      if (better >= -CLOCK_TOLERANCE && better < age) return this.#load(snapshot);
    }
    const { startedAt, size } = this.#last;
    const wanted = Math.min(
      this.interval,
      this.file.longestInterval,
      this.#failure ? RETRY : Infinity,
    );
    return now >= startedAt + Math.max(wanted, size / SAVE_RATE) ? this.#save() : Promise.resolve();
  }

  /**
   * After a step of the wall clock the file has a wrong date, so it is saved again even if
   * unchanged.
   */
  #takeClockStep(): boolean {
    const wallClock = this.#wallClock;
    wallClock.review();
    if (wallClock.steps === this.#steps) return false;
    this.#steps = wallClock.steps;
    if (this.#savedRevision !== 0) this.#savedRevision = NaN;
    this.#last = { startedAt: -Infinity, size: 0 };
    return true;
  }

  async #load(again?: Snapshot): Promise<void> {
    const { file } = this;
    const host = this.#host;
    this.#loading = true;
    try {
      const snapshot = again ??
        openFile(
          file.format,
          readPlainFile(this.path, (head) => openHeader(file.format, head)),
        );
      const certain = again ? undefined : this.#wallClock.ageOf(file.name, snapshot.savedAt);
      const age = certain ?? Date.now() - snapshot.savedAt;
      const elapsed = age < -CLOCK_TOLERANCE ? undefined : Math.max(0, Math.ceil(age));
      // A Map-Server's tables are renewed by its clients, and old rows must not replace theirs.
      this.#uncertainAge = certain !== undefined || file.loadsAtOnce ? undefined : {
        snapshot,
        age: elapsed ?? (file.ages ? Infinity : 0),
        until: host.clock.now() + RELOAD_WINDOW,
      };
      if (again) this.#failure = undefined;
      let live = 0;
      const steps = file.restore(snapshot, elapsed).map((sofar) => live = sofar);
      if (file.loadsAtOnce) steps.forEach(() => {});
      else await inSlices(host.clock, this.#whileLoading(steps));
      if (!this.#loading) return;
      this.#markRead();
      const saved = `${this.path}, saved ${Math.round(Math.abs(age) / 1000)} s`;
      if (elapsed === undefined && file.ages) {
        this.#warn(
          "state_file_unusable",
          `the clock has jumped back: ${saved} from now, is used as stale`,
        );
      } else if (live === 0 && snapshot.count > 0 && file.ages) {
        this.#warn(
          "state_file_unusable",
          `all of ${saved} ago, has expired; if that age is wrong, the clock has jumped`,
        );
      } else {
        const what = counted(live, singular(file.holds), file.holds);
        host.log("snapshot_loaded", `loaded ${what} from ${saved} ago`);
      }
    } catch (error) {
      this.#uncertainAge = undefined;
      if (error instanceof WireError) this.#setAside(error.message);
      else if (isMissingFile(error)) this.#markRead();
      else this.#markUnread(problemText(unreadProblem(this.path, error)));
    }
  }

  #markUnread(problem: string): void {
    const wasUnread = this.unread;
    this.#retryAt = this.#host.clock.now() + LOAD_RETRY;
    this.#warn("state_file_unread", problem);
    if (!wasUnread) this.onChange?.();
  }

  #markRead(): void {
    if (!this.unread) return;
    this.#retryAt = this.#failure = undefined;
    this.onChange?.();
  }

  *#whileLoading(steps: Iterable<unknown>): Generator<void, void> {
    for (const _ of steps) {
      yield;
      if (!this.#loading) return;
    }
  }

  #setAside(why: string): void {
    const stamp = new Date().toISOString().replace(/[-:.]/g, "");
    const aside = `${this.path}.unreadable-${stamp}`;
    try {
      Deno.renameSync(this.path, aside);
      this.#markRead();
      this.#warn(
        "state_file_unusable",
        `cannot load ${this.path}: ${why}; it is set aside as ${aside}`,
      );
    } catch (error) {
      this.#markUnread(
        `cannot load ${this.path}: ${why}, nor move it (${
          fileProblem(error)
        }), so no snapshot is saved`,
      );
    }
  }

  async #save(): Promise<void> {
    const host = this.#host;
    const revision = this.file.revision();
    if (revision === this.#savedRevision || this.unread) return;
    this.#last = { startedAt: host.clock.now(), size: 0 };
    try {
      const saved = await replaceFile(this.path, (file) => this.#write(file));
      await saved();
      using folder = await Deno.open(this.#folder);
      await folder.sync();
      this.#savedRevision = revision;
      this.savedAt = host.clock.now();
      this.#failure = undefined;
      host.stats.counters[this.file.counter]++;
    } catch (error) {
      const why = fileProblemAndRemedy(error, CATALOGUE.state_file_unsaved.remedy);
      this.#warn("state_file_unsaved", `cannot save ${this.path}: ${why}`);
    }
  }

  /** Returns the function to call once the file is in place. */
  async #write(file: Deno.FsFile): Promise<() => Promise<void>> {
    const [time, saved] = this.#wallClock.date(this.file.name);
    const pieces = this.file.encode(time);
    try {
      for (
        let bytes;
        (bytes = await inSlices(this.#host.clock, gather(pieces))).length > 0;
      ) {
        await writeAll(file, bytes);
        this.#last.size += bytes.length;
      }
    } finally {
      pieces.return();
    }
    return saved;
  }

  #warn(code: StateFileCode, text: string): void {
    if (text !== this.problem) this.#host.log("snapshot_problem", text);
    this.#failure = { code, text };
  }
}

/** The next pieces, as many as make one write. */
function* gather(pieces: Iterator<Uint8Array, void>): Generator<void, Uint8Array> {
  const taken: Uint8Array[] = [];
  for (let size = 0, step; size < WRITE_SIZE && !(step = pieces.next()).done; yield) {
    taken.push(step.value);
    size += step.value.length;
  }
  return Buffer.concat(taken);
}

/** Such as "answer to xTRs" for "answers to xTRs". */
function singular(holds: string): string {
  return holds.replace(/s\b/, "");
}
