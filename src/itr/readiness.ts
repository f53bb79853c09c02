/** Decides when the map-cache is full enough for others to rely on: the D bit of the ITR failure draft. */

import { Timer } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import type { Context } from "./cache/context.ts";
import type { Recovery } from "./recovery/recovery.ts";

/** How often that is looked at, until it holds. */
const REVIEW_INTERVAL = 100;
/** After a crash, packets wait for a copy from a peer for this long at most. */
const LONGEST_COPY_WAIT = 30_000;

export class Readiness {
  ready = false;
  /** A daemon has crashed, and its successor is still finding its peers and copying from them. */
  awaitingCopy = false;
  /** When the agent started, or its map-cache was last emptied. */
  startedAt: number | undefined;

  readonly #context: Context;
  readonly #recovery: Recovery;
  readonly #changed: () => void;
  readonly #timer: Timer;

  constructor(context: Context, recovery: Recovery, changed: () => void) {
    this.#context = context;
    this.#recovery = recovery;
    this.#changed = changed;
    this.#timer = new Timer(context.host.clock, () => this.review());
  }

  /** Whether what packets wait for is known to be on its way. */
  get isFilling(): boolean {
    return this.#context.cache.loading || this.awaitingCopy;
  }

  stop(): void {
    this.#timer.stop();
  }

  /** Something that it rests on may have changed. */
  reviewSoon(): void {
    if (this.startedAt !== undefined) this.#timer.ensure(REVIEW_INTERVAL);
  }

  review(): void {
    const { host, cache, settings: { peers } } = this.#context;
    const { copying, duration } = this.#recovery;
    const age = host.clock.now() - this.startedAt!;
    // Without `[peers]` nobody reads the D bit, but health checks do: they wait for a first copy.
    const waited = peers ? age >= peers.readyAfter : this.ready || !copying;
    const ready = cache.size > 0 && (duration !== undefined || waited);
    this.awaitingCopy &&= age < LONGEST_COPY_WAIT &&
      (age < (peers?.deadAfter ?? REVIEW_INTERVAL) || copying && duration === undefined);
    if (!ready && cache.size > 0 || this.awaitingCopy) this.#timer.start(REVIEW_INTERVAL);
    if (ready === this.ready) return;
    this.ready = ready;
    host.log("readiness", ready ? `ready, with ${counted(cache.size, "mapping")}` : "not ready");
    this.#changed();
  }
}
