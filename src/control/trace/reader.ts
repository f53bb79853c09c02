/** One `trace` in the daemon: what it wants, and its bounded queue. */

import type { Clock } from "../../host/clock.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import type { Eid } from "../../wire/afi.ts";
import { Prefix } from "../../wire/prefix.ts";
import { LiveAnswer } from "../protocol.ts";
import type { Observation, TraceEvent } from "./events.ts";

/** For each kind of event, so that a flood of packets hides no control message. */
const RATE = { perSecond: 500, burst: 1000 };
const MAX_QUEUED = 4096;

/** Skipped events are reported this often at most. */
const REPORT_INTERVAL = 1000;

export class TraceReader extends LiveAnswer {
  /** When its client last took what it was sent. */
  takenAt: number;

  readonly #clock: Clock;
  readonly #scope: readonly Prefix[] | undefined;
  readonly #buckets: Record<Observation["event"], TokenBucket>;
  readonly #queue: TraceEvent[] = [];
  #skipped = 0;
  #reportedAt = -Infinity;

  /** Without a scope, it wants everything. */
  constructor(clock: Clock, scope: readonly Prefix[] | undefined) {
    super();
    this.#clock = clock;
    this.#scope = scope;
    const [packet, message, cache, registry] = Array.from(
      { length: 4 },
      () => new TokenBucket(clock),
    );
    this.#buckets = { packet, message, cache, registry };
    this.takenAt = clock.now();
  }

  get wantsAll(): boolean {
    return !this.#scope;
  }

  wants(eid: Eid): boolean {
    const scope = this.#scope;
    if (!scope || !(eid instanceof Prefix)) return !scope;
    for (let i = 0; i < scope.length; i++) if (scope[i].overlaps(eid)) return true;
    return false;
  }

  /** Ask before an event is built, which is the cost. One that may not come is counted. */
  admits(kind: Observation["event"]): boolean {
    if (this.#queue.length < MAX_QUEUED && this.#buckets[kind].take(RATE)) return true;
    this.#skipped++;
    return false;
  }

  add(event: TraceEvent): void {
    event.time = new Date().toISOString();
    this.#queue.push(event);
  }

  take(limit: number): TraceEvent[] {
    const now = this.takenAt = this.#clock.now();
    if (this.#skipped > 0 && now - this.#reportedAt >= REPORT_INTERVAL) {
      this.add({ event: "skipped", count: this.#skipped });
      [this.#skipped, this.#reportedAt] = [0, now];
    }
    return this.#queue.splice(0, limit);
  }
}
