/** How far an entry of the map-cache can be trusted. docs/protocol.md explains the model. */

import { type Arrival, Origin } from "./events.ts";

/** What an operator sees, and what decides how an xTR is answered. */
export type Standing = "confirmed" | "unconfirmed" | "stale";

/** Why an entry that has not expired has its standing. All but the first two are unconfirmed. */
export const State = {
  /** The mapping system answered this process's own Map-Request with it. */
  confirmed: 0,
  /** It came in bulk from the first resolver, and is confirmed only while that is followed. */
  followed: 1,
  /** It is a copy, or something hints at a change. */
  unconfirmed: 2,
  /** A peer says otherwise. The answer is not passed on, or disagreeing agents would never rest. */
  challenged: 3,
  /** The mapping system does not know it just now, but its ETR may still take its packets. */
  disputed: 4,
  /** An SMR has named it, so whatever the mapping system answers replaces it. */
  solicited: 5,
} as const;

/**
 * What can happen to an entry; only a new record confirms it. "lapse" is for an SMR that could not
 * be acted on in its time: a plain xTR would have given up, and kept the mapping.
 */
export type Doubt = "doubt" | "challenge" | "dispute" | "solicit" | "lapse";

const LOWERS_TO = {
  doubt: State.unconfirmed,
  challenge: State.challenged,
  dispute: State.disputed,
  solicit: State.solicited,
};

/** The state of an entry that has just been stored. */
export function firstState({ origin, secondary }: Arrival): number {
  if (origin === Origin["map-reply"]) return State.confirmed;
  return origin === Origin["resolver-bulk"] && !secondary ? State.followed : State.unconfirmed;
}

export function stateAfter(state: number, event: Doubt): number {
  if (event === "lapse") return state === State.solicited ? State.unconfirmed : state;
  return Math.max(state, LOWERS_TO[event]);
}

/** Facts about an entry that hold whatever its state. */
export const Mark = {
  /** Used lately, so worth a refresh. */
  used: 1,
  /** This process has had it confirmed, so a plain xTR in its place would hold it too. */
  established: 2,
  /** It stands in for what is not registered just now: a vacancy, or a covering mapping. */
  placeholder: 4,
  /** It is disputed, and its ETR has spoken for it. That carries it a while past its expiry. */
  verified: 8,
  /** It was cut from a wider record. */
  part: 16,
  /** It is negative and interim, but the mapping system has said that the EID is outside LISP. */
  nonLisp: 32,
} as const;
