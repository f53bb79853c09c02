/** Asks for an entry that is not settled when a packet uses it. An idle entry costs no Map-Request. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { NONE } from "../../table/columns.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Reason } from "../reasons.ts";
import type { Handle, Use } from "./events.ts";
import type { Internals } from "./internals.ts";
import { RetryPace, type Urgency } from "./retry-pace.ts";
import { isConfirmed, State } from "./states.ts";

/** It is "unknown" whether a locator that has never answered is dead, or only filters probes. */
type Need = Urgency | "unknown";

class EntryPace extends RetryPace {
  /** What was last asked for. */
  eid: Prefix | undefined = undefined;
}

const MAX_PACES = 65_536;
/** The repeated queries of all entries together. */
const REPEAT_RATE = { perSecond: 200, burst: 1000 };
/** The queries that are sent early, in case a silent locator is dead. */
const EARLY_RATE = { perSecond: 5, burst: 10 };

export class Revalidation {
  readonly #internals: Internals;
  readonly #repeats: TokenBucket;
  readonly #early: TokenBucket;
  readonly #paces = new BoundedMap<Handle, EntryPace>(MAX_PACES);

  constructor(internals: Internals) {
    this.#internals = internals;
    this.#repeats = new TokenBucket(internals.host.clock);
    this.#early = new TokenBucket(internals.host.clock);
  }

  /** Lets the next packet of the entry, or of every entry, ask at once. */
  reset(handle?: Handle): void {
    if (handle === undefined) this.#paces.clear();
    else this.#paces.delete(handle);
  }

  used({ slot, destination, host, locatorsDown, locator }: Use): void {
    const { cache, around } = this.#internals;
    if (slot === NONE || !locatorsDown && cache.isSettled(slot)) return;
    let need: Need = this.#urgencyOf(slot);
    if (locatorsDown && locator && need !== "urgent" && around.probes().work) {
      need = around.probes().hasAnswered(locator) ? "urgent" : "unknown";
    }
    this.ask(slot, destination, need, "revalidation", host);
  }

  /** Asks for `eid`, which the entry matches, unless that entry was asked about too recently. */
  ask(slot: number, eid: Prefix, need: Need, reason: Reason, host?: number): void {
    const { host: { clock }, cache, around } = this.#internals;
    if (cache.servesStale || around.settings().resolvers.length === 0) return;
    if (around.isBacklogged(host)) return;
    let pace = this.#paces.get(cache.handleOf(slot));
    if (!pace) this.#paces.set(cache.handleOf(slot), pace = new EntryPace());
    // The last answer was for a part of the entry, and says nothing about the rest.
    else if (pace.eid && cache.table.match(pace.eid) !== slot) pace.reset();
    const now = clock.now();
    const due = pace.isDue(now, need === "urgent" ? need : "relaxed") ||
      need === "unknown" && pace.wouldBeDue(now) && this.#early.take(EARLY_RATE);
    if (!due || !pace.isNew && !this.#repeats.take(REPEAT_RATE)) return;
    pace.asked(now);
    pace.eid = eid.masked();
    cache.emit({ kind: "query", eid: pace.eid, reason, host });
  }

  /** Asking is relaxed if the packets probably arrive. */
  #urgencyOf(slot: number): Urgency {
    const { state, placeholder, everConfirmed } = this.#internals.cache.entryAt(slot);
    if (placeholder || state === State.solicited) return "urgent";
    return state === State.disputed || isConfirmed(state) || everConfirmed ? "relaxed" : "urgent";
  }
}
