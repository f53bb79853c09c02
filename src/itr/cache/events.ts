/** What the map-cache tells those who listen, and the words that it uses. */

import type { PrefixTable } from "../../table/prefix-table.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";

/** Where an entry came from. The first two are first-hand: the mapping system said so. */
export const Origin = { "map-reply": 0, "resolver-bulk": 1, peer: 2, snapshot: 3 } as const;

export function isFirstHand(origin: number): boolean {
  return origin <= Origin["resolver-bulk"];
}

/** How records came to us. */
export interface Arrival {
  readonly origin: number;
  readonly source?: Address;
  /**
   * They are news, not a copy of unknown age: they replace what a peer said before, and entries are
   * evicted to make room for them.
   */
  readonly current?: boolean;
  /** They come from a resolver other than the first, and so weigh no more than a peer's. */
  readonly secondary?: boolean;
  /** They answer a peer's challenge, and are no news to the peers. */
  readonly quiet?: boolean;
  /** They only stand in for what is not registered just now. */
  readonly placeholder?: boolean;
  /** The resolver has called the EIDs non-LISP, and only this agent has cut that to a minute. */
  readonly nonLisp?: boolean;
  /** It was cut from a wider record, and says nothing of its own prefix. */
  readonly part?: boolean;
}

/**
 * "cleared" is by the operator's will, and "withdrawn" by its ETR's; one that has "lapsed" is only no
 * longer listed; and "outdated" is a peer's word, or a vacancy.
 */
export type Removal = "expired" | "evicted" | "cleared" | "withdrawn" | "lapsed" | "outdated";

/** Whether it says that the entry was wrong. */
export function isVerdict(cause: Removal): boolean {
  return cause !== "expired" && cause !== "evicted" && cause !== "cleared";
}

/** Those of a copy are decoded only if they are read. */
export interface Learned extends Iterable<Mapping> {
  /** False if none of them covers an entry of `table`. It is much quicker than reading them. */
  mayCover?(table: PrefixTable): boolean;
}

export interface CacheListener {
  /** The entry can still be read. */
  leaving?(slot: number, cause: Removal): void;
  /** All entries have gone, with no `leaving` for any. */
  emptied?(): void;
  /** The entry is about to be replaced by one that says otherwise. */
  changing?(slot: number): void;
  /** These records were stored at time `now`. */
  learned?(records: Learned, arrival: Arrival, now: number): void;
  /** The entry is no longer confirmed. `doubted` follows. */
  unsettled?(slot: number): void;
  /** The entry's state was lowered by something that concerns `about`, or else all of it. */
  doubted?(slot: number, about?: Prefix): void;
}

/** What the mapping system says in place of an entry. */
export interface Objection {
  /** It is not a provisional word. */
  readonly firm: boolean;
  /** What the mapping system gives in the entry's place, if anything. */
  readonly rival?: Mapping;
}

/**
 * Is asked before an entry goes only because the mapping system no longer lists it, and returns
 * whether it stays for now. It calls `concede` if it later finds that the entry should go.
 */
export type Defender = (slot: number, objection: Objection, concede: () => void) => boolean;
