/**
 * A plain xTR would ask for a mapping at its first packet, and so never meet a change from before
 * that. A refilled one would, and its packets do not come this way. So where no Map-Server announces
 * changes, what was refilled is asked for again, ever less often, until it expires in the xTR.
 */

import { type Job, Jobs, Pause } from "../../../host/jobs.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { NONE } from "../../../table/columns.ts";
import { scan } from "../../../table/scan.ts";
import { MINUTE } from "../../../wire/record.ts";
import type { Context } from "../../cache/context.ts";
import { State } from "../../cache/states.ts";
import { CHECK_INTERVAL } from "../../reasons.ts";
import type { ResolverSet } from "../../resolving/resolver-set.ts";
import type { Scheduler } from "../../resolving/scheduler.ts";
import type { Advertiser } from "../advertiser.ts";
import { Given, type Usage } from "./usage.ts";

/** The wait is this share of the time since the refill. */
const SHARE = 1 / 10;
const LONGEST_WAIT = MINUTE;
const RATE = { perSecond: 100, burst: 25 };

const PASS_INTERVAL = new Pause(250);
const IDLE_INTERVAL = new Pause(CHECK_INTERVAL);
const SLICE = 1024;

export interface PollerParts {
  readonly scheduler: Scheduler;
  readonly resolvers: ResolverSet;
  readonly advertiser: Advertiser;
}

export class Poller {
  /** The mappings that the last pass found to need polling. */
  polled = 0;

  readonly #context: Context;
  readonly #parts: PollerParts;
  readonly #usage: Usage;
  readonly #bucket: TokenBucket;
  readonly #jobs: Jobs;
  /** In this pass: the xTR was found to hold something unasked, and so many mappings need polling. */
  #holdsAny = false;
  #found = 0;

  constructor(context: Context, parts: PollerParts, usage: Usage) {
    this.#context = context;
    this.#parts = parts;
    this.#usage = usage;
    this.#bucket = new TokenBucket(context.host.clock);
    this.#jobs = new Jobs(context.host.clock);
  }

  /** The poller runs until a pass finds nothing that the xTR holds unasked. */
  wake(): void {
    this.#holdsAny = true;
    if (this.#jobs.size === 0) this.#jobs.run(this.#poll());
  }

  stop(): void {
    this.#jobs.stop();
  }

  *#poll(): Job {
    for (
      let pause = PASS_INTERVAL;
      this.#holdsAny;
      pause = this.polled > 0 ? PASS_INTERVAL : IDLE_INTERVAL
    ) {
      yield pause;
      [this.#holdsAny, this.#found] = [false, 0];
      yield* scan(this.#usage.table, (row) => this.#visit(row), SLICE, PASS_INTERVAL);
      this.polled = this.#found;
    }
  }

  /** Returns a pause if the rate does not allow a request just now. */
  #visit(row: number): Pause | void {
    const { cache } = this.#context;
    const { scheduler, resolvers, advertiser } = this.#parts;
    const usage = this.#usage;
    const now = cache.now();
    if (!usage.was(row, Given.unasked) || usage.until(row) <= now) return;
    this.#holdsAny = true;
    const eid = usage.table.prefixOf(row);
    const slot = cache.table.match(eid.firstHost());
    const followed = slot !== NONE && cache.stateOf(slot) === State.followed;
    // What only a peer has given is for that peer to poll.
    if (followed || resolvers.publishes(eid) || !advertiser.holds(eid)) return;
    const wait = Math.min(Math.max((now - usage.since(row)) * SHARE, CHECK_INTERVAL), LONGEST_WAIT);
    if (!cache.servesStale && (slot === NONE || now - cache.learnedAt(slot) >= wait)) {
      if (!this.#bucket.take(RATE)) return PASS_INTERVAL;
      scheduler.want(eid, "refill-poll");
    }
    this.#found++;
  }
}
