/** An EID that somebody wants resolved. */

import type { Eid } from "../../wire/afi.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";

/** What will do as an answer: any cache entry; a Map-Reply; or one to a request sent from now on. */
export const Need = { entry: 0, reply: 1, news: 2 } as const;

/**
 * Hears that the cache has changed at time `now`, or gets the `reply` that ends the lookup. Returns
 * whether it is satisfied.
 */
export type Waiter = (now: number, reply?: readonly Mapping[]) => boolean;

export class Lookup {
  readonly eid: Prefix;
  /** False once answered. It stays in the table until another request would be allowed. */
  wanted = false;
  need: number = Need.entry;
  /** Only a query with a higher number answers it. */
  afterQuery = 0;
  askedAt = 0;
  /** Its last request has had no answer. */
  open = false;
  retries = 0;
  sourceEid: Eid | undefined = undefined;
  waiters: Waiter[] = [];

  constructor(eid: Prefix) {
    this.eid = eid;
  }
}
