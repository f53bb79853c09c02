/**
 * A plain xTR would ask for a mapping at its first packet, and so never meet a change from before
 * that. A refilled one would, and its packets do not come this way. So where no Map-Server announces
 * changes, what was refilled is asked for again, ever less often, until it expires in the xTR.
 */

import { Timer } from "../../../host/clock.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { NONE } from "../../../table/columns.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { MINUTE } from "../../../wire/record.ts";
import { State } from "../../cache/states.ts";
import type { Context } from "../../context.ts";
import type { Freshness } from "../../freshness/freshness.ts";
import { CHECK_INTERVAL } from "../../reasons.ts";
import { Given, type Usage } from "./usage.ts";

/** The wait is this share of the time since the refill. */
const SHARE = 1 / 10;
const LONGEST_WAIT = MINUTE;
const RATE = { perSecond: 100, burst: 25 };

const TICK = 250;
const SLICE = 1024;

export class Poller {
  /** The mappings that the last pass found to need it. */
  polled = 0;

  readonly #context: Context;
  readonly #freshness: Freshness;
  readonly #usage: Usage;
  readonly #isPublished: (eid: Prefix) => boolean;
  readonly #bucket: TokenBucket;
  readonly #timer: Timer;
  #hand = 0;
  /** Of this pass: the mappings that are held unasked, and those of them that need polling. */
  #held = 0;
  #found = 0;

  constructor(
    context: Context,
    freshness: Freshness,
    usage: Usage,
    isPublished: (eid: Prefix) => boolean,
  ) {
    this.#context = context;
    this.#freshness = freshness;
    this.#usage = usage;
    this.#isPublished = isPublished;
    this.#bucket = new TokenBucket(context.host.clock);
    this.#timer = new Timer(context.host.clock, () => this.#step());
  }

  /** It runs until a pass finds nothing that the xTR holds unasked. */
  wake(): void {
    this.#held++;
    this.#timer.ensure(TICK);
  }

  stop(): void {
    this.#timer.stop();
  }

  #step(): void {
    const { table } = this.#usage;
    const end = Math.min(this.#hand + SLICE, table.slotLimit);
    while (this.#hand < end && this.#visit(this.#hand)) this.#hand++;
    if (this.#hand < table.slotLimit) return this.#timer.start(TICK);
    if (this.#held > 0) this.#timer.start(this.#found > 0 ? TICK : CHECK_INTERVAL);
    this.polled = this.#found;
    this.#hand = this.#held = this.#found = 0;
  }

  /** Returns false if the rate does not allow it just now. */
  #visit(used: number): boolean {
    const { cache } = this.#context;
    const { scheduler, advertiser } = this.#freshness;
    const usage = this.#usage;
    const now = cache.now();
    if (!usage.table.has(used) || !usage.was(used, Given.unasked) || usage.until(used) <= now) {
      return true;
    }
    this.#held++;
    const eid = usage.table.prefixOf(used);
    const slot = cache.table.match(eid.firstHost());
    const followed = slot !== NONE && cache.stateOf(slot) === State.followed;
    // What only a peer has given is for that peer to watch.
    if (followed || this.#isPublished(eid) || !advertiser.holds(eid)) return true;
    const wait = Math.min(
      Math.max((now - usage.since(used)) * SHARE, CHECK_INTERVAL),
      LONGEST_WAIT,
    );
    if (!cache.servesStale && (slot === NONE || now - cache.learnedAt(slot) >= wait)) {
      if (!this.#bucket.take(RATE)) return false;
      scheduler.want(eid, "refill-poll");
    }
    this.#found++;
    return true;
  }
}
