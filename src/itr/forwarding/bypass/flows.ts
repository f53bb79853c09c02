/** Connections as the site's router sees them: which end is inside, and whether packets pass. */

import type { Connection } from "../../../host/connection.ts";
import type { Address } from "../../../wire/address.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import type { Judge } from "./judge.ts";

/** A connection between the site and elsewhere. */
export interface Flow {
  /** The addresses that the site's packets are routed by: after DNAT, and before SNAT. */
  readonly inside: Address;
  readonly remote: Address;
  readonly site: Prefix;
  /** The site has begun it. */
  readonly outbound: boolean;
  /** The site's packets leave with another source. */
  readonly translated: boolean;
  /** That source is no EID. */
  readonly hidden: boolean;
}

export function flowOf({ original, reply }: Connection, judge: Judge): Flow | undefined {
  const [caller, callee] = [judge.siteOf(original.source), judge.siteOf(reply.source)];
  const site = caller ?? callee;
  if (!site || caller && callee) return undefined;
  const [leaving, coming] = caller ? [original, reply] : [reply, original];
  const translated = !coming.destination.equals(leaving.source);
  return {
    inside: leaving.source,
    remote: coming.source,
    site,
    outbound: caller !== undefined,
    translated,
    hidden: translated && !judge.siteOf(coming.destination),
  };
}

/** Those beyond this always count as active. It is the kernel's usual limit. */
const MAX_REMEMBERED = 262_144;

/** Seconds by which an expiry may seem to move, since both it and the time are rounded. */
const ROUNDING = 1;

/** Tells from one listing to the next which connections carry packets: their expiry moves. */
export class Activity {
  #before = new Map<number, number>();
  #now = new Map<number, number>();

  /** Once for each connection in a listing. */
  isActive({ id, timeout }: Connection, now: number): boolean {
    // V8 keeps 31 bits in a map without a box.
    const key = id >>> 2;
    const expiry = Math.round((now + timeout) / 1000);
    const known = this.#before.get(key);
    const active = known === undefined || Math.abs(expiry - known) > ROUNDING;
    if (this.#now.size < MAX_REMEMBERED) this.#now.set(key, active ? expiry : known);
    return active;
  }

  listingEnded(): void {
    this.#before = this.#now;
    this.#now = new Map();
  }
}
