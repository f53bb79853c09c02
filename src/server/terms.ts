/** Who holds a registration, and on what terms. */

import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import type { XtrIdentity } from "../wire/map-register.ts";

/** Who registered. Many rows share one of these. */
export interface Registrant {
  /** The xTR-ID, or else the address: what makes a registration replace another. */
  readonly id: string;
  /** Absent for a static mapping. */
  readonly address?: Address;
  readonly site?: string;
  readonly identity?: XtrIdentity;
  /** Our address that it registers with, unless that is the only RLOC of its family. */
  service?: Address;
  /** When it last registered anything. */
  heardAt?: number;
  /** When it last repeated a registration that the file has as part of a round. */
  roundAt?: number;
  /** Of its last Map-Register, if its site has replay protection. */
  nonce?: bigint;
  /** How it signed its last Map-Register, and so what it takes in a Map-Notify. */
  signer?: {
    readonly key: Key;
    readonly algorithm: number;
    /** Since when it has used no other key. */
    readonly since: number;
  };
}

export const STATIC: Registrant = { id: "static" };

/** The `id` of what was copied from a sibling. */
export const SIBLING = "sibling";

/** What holds the rows of one session. `until` is infinite while the session is up. */
export interface Pin {
  until: number;
  /** The rows are from a file or a sibling, and their ETRs have yet to be heard. */
  readonly inherited?: boolean;
  /** Each ETR had registered its rows here in one round, and will do so again. */
  readonly inRound?: boolean;
  /** Its session has given way to a new one, whose registrations are no new claims. */
  succeeded?: boolean;
}

export interface Terms {
  readonly registrant: Registrant;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** A time, or a session. */
  readonly lease: number | Pin;
}

/** Who has made a registration, and how. */
export interface Holder {
  readonly address: Address;
  readonly site: string;
  readonly identity?: XtrIdentity;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** Its session had ended. */
  readonly held: boolean;
  /** The registration came in its ETR's last round of Map-Registers. */
  readonly inRound: boolean;
}
