/** Tells from an xTR's requests that it has lost its map-cache, and what it still lacks. */

import { NONE } from "../../../table/columns.ts";
import { MINUTE } from "../../../wire/record.ts";
import { Given, type Usage } from "./usage.ts";

/** A request this soon after an answer has crossed it. A slow router takes longer over a refill. */
const CROSSING = 1000;
const REFILL_CROSSING = 3000;

/** Routers refresh an entry ahead of its end: by a quarter of its life, and at most by this. */
const REFRESH_MARGIN = 2 * MINUTE;

/** A router that keeps asking for one mapping this often has some other problem with it. */
const REPEAT_TIME = 10_000;

/** A refill goes on for this long. What has not been missed by then is hardly in use. */
const REFILL_TIME = 60 * MINUTE;

/** What is due is looked for again no sooner than this. */
const REVIEW = 1000;

/**
 * What a request says of the xTR's map-cache: "nothing"; that it is "lost"; or that the xTR is still
 * "lacking" what a refill may bring.
 */
export type Sign = "nothing" | "lost" | "lacking";

/** The two ways of a record to the xTR. Each passes over what is due by itself. */
export type Lane = "first" | "chain";

export class Loss {
  /** When it was last noticed. */
  at = -Infinity;

  readonly #usage: Usage;
  #due: Uint16Array = new Uint16Array(0);
  #listedAt = -Infinity;
  /** What was chained before this time is chained again. */
  #chainedAgainAt = -Infinity;
  readonly #cursors: Record<Lane, number> = { first: 0, chain: 0 };

  constructor(usage: Usage) {
    this.#usage = usage;
  }

  /** The xTR has asked, without an SMR, for the mapping in `slot`. */
  read(slot: number, now: number): Sign {
    const usage = this.#usage;
    if (slot === NONE) return "nothing";
    const { askedAt, since, until } = usage.rowOf(slot);
    // Either it reads no further messages, or it did and has restarted since.
    const missed = usage.was(slot, Given.chained) && now - since >= REFILL_CROSSING;
    if (missed && this.#chainedAgainAt < this.at) {
      this.#chainedAgainAt = now;
      this.#cursors.chain = 0;
    }
    if (this.isDue(slot, "first", now)) return "lacking";
    if (usage.was(slot, Given.unasked) && now - since < REFILL_CROSSING) return "lacking";
    if (now - since < CROSSING || usage.was(slot, Given.again) && now - askedAt < REPEAT_TIME) {
      return "nothing";
    }
    const holds = until - now > Math.min((until - since) / 4, REFRESH_MARGIN);
    // One entry that has expired is no loss.
    return holds || usage.emptyAt <= now && usage.table.size > 1 ? "lost" : "nothing";
  }

  begin(now: number): void {
    this.at = now;
    this.#list(now);
  }

  isDue(slot: number, lane: Lane, now: number): boolean {
    const usage = this.#usage;
    const expired = now - usage.until(slot);
    if (usage.was(slot, Given.briefly) && expired >= 0 && expired < REFILL_TIME) return true;
    const unsure = usage.was(slot, Given.chained) &&
      (lane === "first" || usage.since(slot) < this.#chainedAgainAt);
    if (unsure && now - usage.since(slot) < REFILL_TIME) return true;
    return usage.since(slot) < this.at && now - this.at < REFILL_TIME;
  }

  /** What has been passed over, or has become due, gets its turn once the list has been served. */
  review(now: number): void {
    if (this.#cursors.first >= this.#due.length && now - this.#listedAt >= REVIEW) this.#list(now);
  }

  /** The most used mapping that is due, or `NONE`. It stays first in line until `pass`. */
  next(lane: Lane, now: number): number {
    for (; this.#cursors[lane] < this.#due.length; this.pass(lane)) {
      const slot = this.#due[this.#cursors[lane]];
      if (this.#usage.table.has(slot) && this.isDue(slot, lane, now)) return slot;
    }
    return NONE;
  }

  pass(lane: Lane): void {
    this.#cursors[lane]++;
  }

  #list(now: number): void {
    this.#due = this.#usage.ranked((slot) => this.isDue(slot, "first", now), now);
    this.#listedAt = now;
    this.#cursors.first = this.#cursors.chain = 0;
  }
}
