/**
 * Finds out whether something at the far end still answers, in the manner of BFD (RFC 5880).
 *
 * A probe goes out each interval. One that is not answered within the timeout is a miss, and the
 * next probe then follows at once. After a number of misses in a row the target is down, and is
 * probed each interval again. Any answer brings it up. Misses are counted in probes and not in time,
 * so a stall of this process is not blamed on the target.
 */

import { type Clock, Timer } from "./clock.ts";

/** The timing is asked for anew at each step, so it may follow a reload or a round-trip time. */
export interface Monitored {
  /** Milliseconds from one probe to the next. With Infinity, only `check` sends one. */
  interval(): number;
  timeout(): number;
  /** The misses in a row after which the target is down. */
  maxMisses(): number;
  /** Sends a probe, whose answer must lead to `heard`. Returns false if none is needed just now. */
  probe(): boolean;
  /** Hears of each miss. Returns false if the miss is not the target's fault, which ends the row. */
  missed?(): boolean;
  changed(up: boolean): void;
}

export class LivenessMonitor {
  /** Set it only before the start, as for a target that a predecessor found down. */
  up = true;
  /** The misses since the last answer. */
  misses = 0;
  readonly #clock: Clock;
  readonly #target: Monitored;
  readonly #timer: Timer;
  #probedAt = -Infinity;
  #waiting = false;

  constructor(clock: Clock, target: Monitored) {
    this.#clock = clock;
    this.#target = target;
    this.#timer = new Timer(clock, () => this.#waiting ? this.#missed() : this.#probe());
  }

  /** A probe is out, and has time left to be answered. */
  get waiting(): boolean {
    return this.#waiting;
  }

  /** Sends the first probe after `delay`, unless the monitor is running. */
  start(delay = 0): void {
    this.#timer.ensure(delay);
  }

  stop(): void {
    this.#waiting = false;
    this.#timer.stop();
  }

  /** Sends a probe now, unless one is out. */
  check(): void {
    if (!this.#waiting) this.#probe();
  }

  /** The target has answered a probe, or has shown otherwise that it lives. */
  heard(): void {
    const { up } = this;
    this.up = true;
    this.misses = 0;
    if (this.#waiting || !up) this.#rest();
    if (!up) this.#target.changed(true);
  }

  /** The probe has failed early, as when a connection is refused. The miss counts after `delay`. */
  failed(delay = 0): void {
    if (this.#waiting) this.#timer.start(delay);
  }

  #probe(): void {
    this.#probedAt = this.#clock.now();
    this.#waiting = true;
    this.#timer.start(this.#target.timeout());
    // The target may stop the monitor in this call.
    if (!this.#target.probe() && this.#waiting) this.#rest();
  }

  #missed(): void {
    const target = this.#target;
    this.#waiting = false;
    this.misses = target.missed?.() === false ? 0 : this.misses + 1;
    const died = this.up && this.misses >= target.maxMisses();
    if (died) this.up = false;
    if (this.up && this.misses > 0) this.#probe();
    else this.#rest();
    if (died) target.changed(false);
  }

  #rest(): void {
    const interval = this.#target.interval();
    this.#waiting = false;
    if (interval === Infinity) this.#timer.stop();
    else this.#timer.start(Math.max(0, this.#probedAt + interval - this.#clock.now()));
  }
}
