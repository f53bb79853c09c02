/** Runs passes over large tables a slice at a time, no faster than their questions are answered. */

import { Timer } from "../../host/clock.ts";
import type { Context } from "../context.ts";
import type { Scheduler } from "../resolving/scheduler.ts";

/** Yields after each entry. */
export type Walk = Generator<void, void>;

const MAX_WALKS = 1024;
const SLICE = 2048;
const PAUSE = 100;

export class Walks {
  readonly #context: Context;
  readonly #scheduler: Scheduler;
  readonly #queue: Walk[] = [];
  readonly #timer: Timer;

  constructor(context: Context, scheduler: Scheduler) {
    this.#context = context;
    this.#scheduler = scheduler;
    this.#timer = new Timer(context.host.clock, () => this.#step());
  }

  stop(): void {
    this.#timer.stop();
  }

  /** A short walk is over when this returns. */
  add(walk: Walk): void {
    if (!this.#advance(walk)) return;
    if (this.#queue.length < MAX_WALKS) this.#queue.push(walk);
    else this.#context.host.stats.drops.table_full++;
    this.#timer.ensure(0);
  }

  /** Returns whether there is more to do. */
  #advance(walk: Walk): boolean {
    for (let steps = 0; steps < SLICE; steps++) if (walk.next().done) return false;
    return true;
  }

  #step(): void {
    if (this.#scheduler.isBacklogged()) return this.#timer.start(PAUSE);
    const walk = this.#queue.shift()!;
    if (this.#advance(walk)) this.#queue.push(walk);
    if (this.#queue.length > 0) this.#timer.start(0);
  }
}
