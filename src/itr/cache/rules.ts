/**
 * Whose word wins in the map-cache. Each rule is a pure function from an entry and what is said of it
 * to a decision, which answers.ts or import.ts then carries out. tests/itr/cache/rules.test.js is the
 * table of cases.
 *
 * The yardstick is a plain xTR in the agent's place. It would keep a mapping for its whole TTL, and
 * never hear what a Map-Server says just after a restart. The agent asks more often, so it must not
 * give up a good mapping for such an answer.
 */

import { SHORT_TTL } from "../../table/short-ttl.ts";
import { type Entry, isConfirmed, isFirstHand, Origin, State } from "./states.ts";

/** The best record of the mapping system's answer for an EID, beside an entry that matches that EID. */
export interface AnswerFacts {
  /** The mask lengths of the record, and of the EID that was asked for. */
  readonly length: number;
  readonly askedLength: number;
  /** The record has the entry's locators, or its negative action. */
  readonly agrees: boolean;
  readonly ttl: number;
  /** The record says that there is no mapping. An order to drop does not. */
  readonly noMapping: boolean;
  /** The record is negative for a minute, and no hole in a mapping: nobody is registered there just now. */
  readonly unregistered: boolean;
  /** An SMR has asked for this answer. */
  readonly solicited: boolean;
  /** The entry has failed its withdrawal check against this answer. */
  readonly checked: boolean;
}

export type AnswerDecision =
  /** The entry is not in the record's way. */
  | "accept"
  /** The entry stays, and the record is not used for this EID. */
  | "keep"
  | "keep-unconfirmed"
  /** The entry is a placeholder that has served its time. */
  | "end-placeholder"
  /** The entry covers the record, but is wrong for other EIDs too. It goes, with what covers it. */
  | "withdraw-covering"
  | "evict-covering"
  // After each of the rest, the entry that covers this one is judged too.
  /** The entry routes as the record does, and is folded into it. */
  | "fold"
  /** The entry goes, for this cause. */
  | "withdrawn"
  | "lapsed"
  | "expired"
  /** The entry has "lapsed", unless a withdrawal check speaks for it. */
  | "check";

export function judgeAnswer(entry: Entry, answer: AnswerFacts): AnswerDecision {
  const { agrees, solicited } = answer;
  const short = answer.ttl === SHORT_TTL;
  if (entry.placeholder) return judgeAgainstPlaceholder(entry, answer);

  const contradicted = entry.length > answer.length || answer.unregistered && entry.positive ||
    entry.length === answer.length && !agrees && short && entry.longLived;
  if (!contradicted) {
    if (entry.length === answer.length) return "accept";
    // The answer has only a part of the prefix that an SMR has named. The rest may be gone.
    if (solicited && entry.length === answer.askedLength) return "withdraw-covering";
    // The entry is a copy that lacked this more-specific, and may lack others.
    const isCopy = !isConfirmed(entry.state) && !entry.everConfirmed;
    return isCopy && !agrees ? "evict-covering" : "accept";
  }
  if (agrees) {
    // An answer for a minute must not shorten a mapping that was promised for longer.
    const shortens = short && entry.longLived && entry.usable && !solicited;
    return !shortens ? "fold" : isConfirmed(entry.state) ? "keep-unconfirmed" : "keep";
  }
  if (solicited) return "withdrawn";
  if (!entry.usable) return isDefinite(entry, answer) ? "lapsed" : "expired";
  return entry.positive && answer.ttl > 0 && !answer.checked ? "check" : "lapsed";
}

function judgeAgainstPlaceholder(entry: Entry, answer: AnswerFacts): AnswerDecision {
  const covered = entry.length >= answer.length;
  if (covered && answer.agrees) {
    if (answer.ttl === SHORT_TTL) return "accept";
    // The placeholder is not renewed, so a long negative answer is believed once it has lasted.
    if (answer.noMapping && entry.usable && !answer.solicited) return "keep";
  }
  // A covering mapping stays right for the other EIDs, but "nobody is registered" does not.
  return covered || !entry.positive ? "end-placeholder" : "accept";
}

/** Whether the answer cannot be explained by a Map-Server whose ETRs have yet to register again. */
export function isDefinite(entry: Entry, { ttl, length, unregistered }: AnswerFacts): boolean {
  return ttl !== SHORT_TTL || entry.length === length && !unregistered;
}

/** A record that is about to be stored, beside the entry that it would replace or lie inside. */
export interface RecordFacts {
  readonly origin: number;
  /** The sender is the mapping system, as this agent sees it: a Map-Reply, or the first resolver. */
  readonly authoritative: boolean;
  /** See `Arrival.current`. */
  readonly current: boolean;
  /** The record has the entry's very prefix. */
  readonly same: boolean;
  readonly agrees: boolean;
  readonly positive: boolean;
  readonly shortTtl: boolean;
  readonly expires: number;
  readonly now: number;
  /** When the copy that it is part of began. */
  readonly openedAt: number;
}

export type RecordDecision =
  | "store"
  | "ignore"
  /** The record is ignored, and the entry is invalidated for this cause. */
  | "may-have-changed"
  | "peer-conflict"
  /** The entry only takes the record's later expiry. */
  | "extend";

export function judgeRecord(entry: Entry, record: RecordFacts): RecordDecision {
  return record.authoritative ? judgeAuthoritative(entry, record) : judgeCopy(entry, record);
}

function judgeAuthoritative(entry: Entry, record: RecordFacts): RecordDecision {
  const { same, agrees, shortTtl } = record;
  // A Map-Server that has lost touch with an ETR gives its mapping out for a minute. A plain xTR
  // would not have heard that, and would keep the mapping for as long as it was promised.
  const onlyShortens = same && agrees && shortTtl && record.positive &&
    record.expires < entry.expires && entry.everConfirmed && entry.state !== State.solicited;
  if (onlyShortens) return isConfirmed(entry.state) ? "may-have-changed" : "ignore";
  if (record.origin === Origin["map-reply"]) return "store";
  // Only an answer to our own request can start a withdrawal check.
  if (same && !agrees && shortTtl && entry.longLived) return "may-have-changed";
  if (record.current) return "store";
  // The rest is a bulk copy, which may be older than a Map-Reply.
  const live = entry.expires > record.now;
  if (entry.state === State.confirmed && live && agrees) return same ? "ignore" : "store";
  const newer = entry.origin === Origin["map-reply"] && entry.learnedAt >= record.openedAt;
  return newer ? "ignore" : "store";
}

function judgeCopy(entry: Entry, record: RecordFacts): RecordDecision {
  const { same, now } = record;
  const [stale, later] = [entry.expires <= now, record.expires > entry.expires];
  const storeIf = (condition: boolean): RecordDecision => condition ? "store" : "ignore";
  if (record.expires <= now) return storeIf(stale && (!same || later));
  if (record.origin === Origin.snapshot) {
    // The file is loaded again if the clock that gave its age was wrong.
    if (same) return storeIf(entry.origin === Origin.snapshot && later);
    return storeIf(stale || !isFirstHand(entry.origin));
  }
  if (stale || entry.origin === Origin.snapshot) return "store";
  if (!isFirstHand(entry.origin) && (record.current || !same)) return "store";
  // A record does not tell its age, so the mapping system settles any disagreement.
  if (!record.agrees) return "peer-conflict";
  return same && later ? "extend" : "ignore";
}

/** A record with a TTL of 0, for the entry's very prefix. */
export interface WithdrawalFacts {
  readonly authoritative: boolean;
  /** The record has the action Send-Map-Request: the mapping is no longer listed, but its ETR may live. */
  readonly lapsed: boolean;
  /** The mapping system may have restarted lately. */
  readonly restartGrace: boolean;
  /** No resolver answers. */
  readonly outage: boolean;
}

export type WithdrawalDecision =
  | "ignore"
  | "remove"
  /** The entry goes, unless a withdrawal check speaks for it. */
  | "check"
  /** The entry stays, and is invalidated for this cause. */
  | "peer-conflict"
  | "smr";

export function judgeWithdrawal(entry: Entry, withdrawal: WithdrawalFacts): WithdrawalDecision {
  if (entry.placeholder) return "ignore";
  if (withdrawal.authoritative) return withdrawal.lapsed ? "check" : "remove";
  // After an SMR, a peer withdraws whatever a Map-Server that has just restarted does not list.
  const inUse = entry.used || entry.everConfirmed;
  if (withdrawal.lapsed || withdrawal.restartGrace && inUse) return "peer-conflict";
  return entry.everConfirmed && !withdrawal.outage ? "smr" : "check";
}

/** A record that a Map-Server has published, beside the entry that matches its prefix, if any. */
export interface PublicationFacts {
  /** The Map-Notify is for a subscription of this process, and from the resolver whose word counts. */
  readonly believed: boolean;
  /** The record has a TTL of 0. */
  readonly withdraws: boolean;
  /** See `WithdrawalFacts.lapsed`. */
  readonly lapsed: boolean;
  /** The record has the entry's very prefix. */
  readonly same: boolean;
  readonly agrees: boolean;
  /** The map-cache or an xTR has some of the prefix. */
  readonly held: boolean;
}

export type PublicationDecision = "ignore" | "ask" | "store";

export function judgePublication(
  entry: Entry | undefined,
  publication: PublicationFacts,
): PublicationDecision {
  if (!publication.held) return "ignore";
  if (!publication.believed) return "ask";
  // A mapping that has lapsed may live, and one that was cached in parts has no entry to delete.
  if (publication.withdraws) return publication.lapsed || !publication.same ? "ask" : "store";
  // A subscription to an unlisted range is told of a covering mapping under the range's own prefix.
  return entry?.state === State.disputed && !publication.agrees ? "ask" : "store";
}

/**
 * Whether the xTRs must hear of a publication that is not believed. The publication may be meant
 * for an earlier process, which may have given an xTR the prefix after writing its last state file.
 * If the mapping has only lapsed, the xTR is better off keeping its entry.
 */
export function concernsXtrs(entry: Entry | undefined, publication: PublicationFacts): boolean {
  const { believed, lapsed, held } = publication;
  return !believed && !lapsed && (entry ? !entry.everConfirmed : !held);
}

/** The answer that has put an entry under a withdrawal check. */
export interface ConflictFacts {
  /** See `isDefinite`. */
  readonly definite: boolean;
  /** The mask length of the answer's mapping, if it has one with locators. */
  readonly length: number | undefined;
  /** The entry is from the first resolver, and the answer from another. */
  readonly fromBackup: boolean;
}

/** The shortest prefix with which an ETR's reply speaks for the entry. */
export function minimumMaskLength(entry: Entry, conflict: ConflictFacts): number {
  if (conflict.length === undefined) return 0;
  // A part of a covering record gives way to what is registered inside that, whatever its ETR says.
  if (conflict.definite || !entry.longLived) return entry.length;
  // A backup may never have had the first resolver's mapping.
  return conflict.fromBackup ? 0 : conflict.length;
}
