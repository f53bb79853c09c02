/** What a registration has beside its record: who made it, with which flags, and how long it lasts. */

import type { Clock } from "../host/clock.ts";
import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import type { Configured } from "./settings.ts";

/** An ETR, a sibling or the config, as the source of registrations. Many rows share one object. */
export interface Registrant {
  /** The xTR-ID, or else the address. A registration replaces that of the same prefix and `id`. */
  readonly id: string;
  /** Absent for a static mapping. */
  readonly address?: Address;
  readonly site?: string;
  readonly identity?: XtrIdentity;
  /** The local address that the ETR registers with, unless that is the only RLOC of its family. */
  service?: Address;
  /** When the ETR last registered anything. */
  heardAt?: number;
  /** When the ETR last repeated a registration whose lease was "restored-in-round". */
  roundAt?: number;
  /** The nonce of the ETR's last Map-Register, if its site has replay protection. */
  nonce?: bigint;
  /** How the ETR signed its last Map-Register. A Map-Notify to the ETR is signed alike. */
  signer?: {
    readonly key: Key;
    readonly algorithm: number;
    /** Since when the ETR has used no other key. */
    readonly since: number;
  };
}

export const STATIC: Registrant = { id: "static" };

/** The `id` of the registrations that were copied from a sibling. */
export const SIBLING = "sibling";

/**
 * The state of a lease that many registrations share.
 *
 * - "connected": the ETR's session is up.
 * - "disconnected": the session has ended, so the ETR may be gone. Its registrations are answered
 *   only where no other ETR has the prefix, with a TTL of one minute, until they time out.
 * - "replaced": the ETR has opened a new session, or the session has ended in a hand-over. The
 *   registrations stay in full use for 10 s, while the new session registers them.
 * - "unrenewed": those 10 s are over. This is like "disconnected", except that the ETR does not
 *   take the prefix back from another ETR by repeating its registration.
 * - "restored": from the state file or a sibling. The registrations are answered with a TTL of one
 *   minute, until their ETR registers again or they time out.
 * - "restored-in-round": the same, and the ETR had sent them in one round of Map-Registers. If it
 *   leaves one out of its next round, it has withdrawn that one.
 */
export type LeaseState =
  | "connected"
  | "disconnected"
  | "replaced"
  | "unrenewed"
  | "restored"
  | "restored-in-round";

/** What keeps registrations alive in place of periodic Map-Registers. */
export interface Lease {
  state: LeaseState;
  /** When the registrations time out. Infinite while the state is "connected" or "replaced". */
  until: number;
}

/** How long a new session has to register again what the session before it held. */
const REPLACEMENT_TIME = 10_000;

/** The session of `lease` has ended through no fault of its ETR, which is about to open another. */
export function awaitReplacement(clock: Clock, server: Configured, lease: Lease): void {
  const endedAt = clock.now();
  clock.after(Math.min(REPLACEMENT_TIME, server.settings.timeout), () => {
    lease.state = "unrenewed";
    lease.until = endedAt + server.settings.timeout;
  });
}

export interface Attributes {
  readonly registrant: Registrant;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** When the registration times out, or else the lease that it shares with others. */
  readonly lease: number | Lease;
}

/** The ETR and the flags of a registration, as a state file or a hand-over has them. */
export interface Origin {
  readonly address: Address;
  readonly site: string;
  readonly identity?: XtrIdentity;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** The ETR's session had ended. */
  readonly disconnected: boolean;
  /** The registration came in its ETR's last round of Map-Registers. */
  readonly inRound: boolean;
}
