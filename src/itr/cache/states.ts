/** How far an entry of the map-cache can be trusted. docs/map-cache.md has the state diagram. */

/** What an operator sees, and what decides how an xTR is answered. */
export type Standing = "confirmed" | "unconfirmed" | "stale";

/** Why an entry that has not expired has its standing. All but the first two are unconfirmed. */
export const State = {
  /** The mapping system has answered this process's own Map-Request with the entry. */
  confirmed: 0,
  /** The entry came in bulk from the first resolver, and is confirmed while that is followed. */
  followed: 1,
  /** The entry is a copy, or may have changed. */
  unconfirmed: 2,
  /** A peer says otherwise. The answer is not passed on, or disagreeing agents would never rest. */
  challenged: 3,
  /** The mapping system no longer lists the mapping, but its ETR may still take its packets. */
  disputed: 4,
  /** An SMR has named the entry, so whatever the mapping system answers replaces it. */
  solicited: 5,
} as const;

const { unconfirmed, challenged, disputed, solicited, confirmed, followed } = State;

/** The state after each cause of an invalidation. Only a new record confirms an entry again. */
// deno-fmt-ignore
const TRANSITIONS = {
  //                   confirmed    followed     unconfirmed  challenged  disputed  solicited
  "may-have-changed": [unconfirmed, unconfirmed, unconfirmed, challenged, disputed, solicited],
  "peer-conflict":    [challenged,  challenged,  challenged,  challenged, disputed, solicited],
  "no-longer-listed": [disputed,    disputed,    disputed,    disputed,   disputed, solicited],
  "smr":              [solicited,   solicited,   solicited,   solicited,  solicited, solicited],
  // No resolver answered in the SMR's time. A plain xTR would have given up, and kept the mapping.
  "smr-lapsed":       [confirmed,   followed,    unconfirmed, challenged, disputed, unconfirmed],
} as const;

export type InvalidationCause = keyof typeof TRANSITIONS;

export function stateAfter(state: number, cause: InvalidationCause): number {
  return TRANSITIONS[cause][state];
}

export function isConfirmed(state: number): boolean {
  return state === confirmed || state === followed;
}

/** Facts about an entry that hold whatever its state. */
export const Mark = {
  /** The entry has been used lately, and so is worth a refresh. */
  used: 1,
  /** This process has had the entry confirmed, so a plain xTR in its place would hold it too. */
  everConfirmed: 2,
  /** The entry stands in for a site that is not registered just now: it is negative, or covers that. */
  placeholder: 4,
  /** The entry is disputed, and its ETR still has the mapping. It may be used a while past its TTL. */
  verified: 8,
  /** The entry was cut from a wider record. */
  part: 16,
  /** The entry is a negative placeholder, but the mapping system has said that the EID is outside LISP. */
  nonLisp: 32,
  /** An SMR for the entry's very prefix has come from one of its own locators. */
  solicitedByEtr: 64,
} as const;

/** Where an entry came from. The first two are first-hand: the mapping system said so. */
export const Origin = { "map-reply": 0, "resolver-bulk": 1, peer: 2, snapshot: 3 } as const;

export function isFirstHand(origin: number): boolean {
  return origin <= Origin["resolver-bulk"];
}

/** What the rules know of an entry: its columns at one moment. */
export interface Entry {
  /** The mask length of its prefix. */
  readonly length: number;
  readonly state: number;
  readonly origin: number;
  readonly learnedAt: number;
  readonly expires: number;
  /** The entry has locators. */
  readonly positive: boolean;
  /** Packets may be forwarded by it. */
  readonly usable: boolean;
  /** A packet or an xTR has used it. */
  readonly used: boolean;
  readonly everConfirmed: boolean;
  readonly placeholder: boolean;
  /** The entry is a mapping that was promised for longer than a minute. */
  readonly longLived: boolean;
}
