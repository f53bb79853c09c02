/**
 * The wall clock may step by days, as on a board without a battery. The time since the boot never
 * steps. Comparing the two reveals a step, and gives the true age of a file from the same boot.
 */

import type { Problem } from "../../control/health/problem.ts";
import { libc, readSysctl } from "../../io/linux/libc.ts";
import { timeSinceBoot } from "../../io/linux/processes.ts";
import { SmallFile } from "./state-dir.ts";

/** A smaller change is no step. */
const LEAST_STEP = 1000;

/**
 * The steady time is saved this often. After a boot, it is assumed to have run for `UNSAVED` more.
 */
const SAVE_INTERVAL = 10 * 60_000;
const UNSAVED = 15 * 60_000;

/** A "time of the boot" is the wall clock's reading less the uptime. */
interface Saved {
  /** The kernel's ID of the boot that `steadyBoot` and `files` hold for. */
  readonly boot?: string;
  readonly steadyBoot: number;
  readonly steady: number;
  /** By name: the time of the boot, by the clock that dated the state file. */
  readonly files: Record<string, number>;
}

export class WallClock {
  /** The number of steps so far. */
  steps = 0;
  /** Hears of each step, with its size in milliseconds. */
  onStep: ((by: number) => void) | undefined;

  readonly #file: SmallFile<Saved>;
  readonly #bootId = libc && readSysctl("kernel/random/boot_id");
  readonly #files = new Map<string, number>();
  #boot = timeOfBoot();
  #steadyBoot = this.#boot;
  #savedAt = -Infinity;

  constructor(folder: string | undefined) {
    this.#file = new SmallFile(folder, "clock.json");
  }

  /** The time of the boot by the steady clock. A successor inherits it. */
  get steadyBoot(): number {
    return this.#steadyBoot;
  }

  /** The wall clock, but it never goes back: nonces come from it, and those must increase. */
  readonly steady = (): number => {
    this.#steadyBoot = Math.max(this.#steadyBoot, timeOfBoot());
    return this.#steadyBoot + uptime();
  };

  /** Why `clock.json` has yet to be read. */
  get problem(): Problem | undefined {
    return this.#file.problem;
  }

  /** `inherited` is a predecessor's `steadyBoot`. */
  start(inherited = -Infinity): void {
    this.#boot = timeOfBoot();
    this.#steadyBoot = Math.max(this.#steadyBoot, inherited);
    this.#load();
  }

  #load(): void {
    const { boot, steadyBoot, steady, files } = this.#file.read();
    let floor = -Infinity;
    if (boot !== undefined && boot === this.#bootId) {
      if (isTime(steadyBoot)) floor = steadyBoot;
      for (const [name, time] of Object.entries(files ?? {})) {
        if (isTime(time) && !this.#files.has(name)) this.#files.set(name, time);
      }
    } else if (isTime(steady) && steady > Date.now()) floor = steady + UNSAVED - uptime();
    this.#steadyBoot = Math.max(this.#steadyBoot, floor);
    this.#savedAt = -Infinity;
  }

  /** Call it a few times a second, and before anything is dated. */
  review(): void {
    if (this.problem) this.#load();
    const by = timeOfBoot() - this.#boot;
    const stepped = Math.abs(by) >= LEAST_STEP;
    if (stepped) {
      this.#boot += by;
      this.steps++;
    }
    if (stepped || performance.now() - this.#savedAt >= SAVE_INTERVAL) this.save();
    if (stepped) this.onStep?.(by);
  }

  /** The time to put into a state file, and a function to call once the file is in place. */
  date(name: string): [time: number, saved: () => Promise<void>] {
    this.review();
    const boot = this.#boot;
    return [Math.max(0, Date.now()), async () => {
      if (this.#files.get(name) === boot) return;
      this.#files.set(name, boot);
      await this.save();
    }];
  }

  /** The age of a state file that is dated `time`, if the file is known to be from this boot. */
  ageOf(name: string, time: number): number | undefined {
    const since = time - (this.#files.get(name) ?? NaN);
    return since >= 0 && since < uptime() + LEAST_STEP ? Math.max(0, uptime() - since) : undefined;
  }

  save(): Promise<void> {
    this.#savedAt = performance.now();
    return this.#file.write({
      boot: this.#bootId,
      steady: Math.floor(this.steady()),
      steadyBoot: this.#steadyBoot,
      files: Object.fromEntries(this.#files),
    });
  }
}

/** Without libc, the process's start stands in for the boot. */
function uptime(): number {
  return libc ? timeSinceBoot() : performance.now();
}

/** The greatest of a few readings is the one without a pause between reading the two clocks. */
function timeOfBoot(): number {
  return Math.max(Date.now() - uptime(), Date.now() - uptime(), Date.now() - uptime());
}

function isTime(value: unknown): value is number {
  return Number.isFinite(value) && Math.abs(value as number) < 2 ** 43;
}
