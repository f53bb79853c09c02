/** What the map-cache is told, what it asks about, and the effects that it emits in return. */

import type { PrefixTable } from "../../table/prefix-table.ts";
import type { Address } from "../../wire/address.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import type { PackedRecords } from "../../wire/packed-records.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { Reason } from "../reasons.ts";
import type { ItrSettings } from "../settings.ts";
import type { Entry } from "./states.ts";

/** How records came to us. */
export interface Arrival {
  readonly origin: number;
  readonly source?: Address;
  /**
   * The records are news, not a copy of unknown age: they replace what a peer said before, and
   * entries are evicted to make room for them.
   */
  readonly current?: boolean;
  /** The records come from a resolver other than the first, and so weigh no more than a peer's. */
  readonly secondary?: boolean;
  /** The records settle a conflict with a peer, and are no news to the peers. */
  readonly skipJournal?: boolean;
  /** The records only stand in for what is not registered just now. */
  readonly placeholder?: boolean;
  /** The resolver has called the EIDs non-LISP, and only this agent has cut that to a minute. */
  readonly nonLisp?: boolean;
  /** The record was cut from a wider one, and says nothing of its own prefix. */
  readonly part?: boolean;
}

/** The mapping system's answer to a Map-Request, or its publication. */
export interface Answer {
  readonly asked: readonly Prefix[];
  readonly records: readonly Mapping[];
  readonly source: Address;
  /** The answer was asked for because of an SMR. */
  readonly solicited?: boolean;
  /** See `Arrival.nonLisp`. */
  readonly nonLisp?: boolean;
}

/** A series of records from one sender, from `MapCache.openImport`. Must be closed. */
export interface OpenImport {
  /** A record was refused for lack of room. */
  readonly full: boolean;
  /** Too much has left the map-cache to tell what is still safe to take. */
  readonly overrun: boolean;
  close(): void;
}

/** The milliseconds for which a copied record is kept, which may be negative; or none, to skip it. */
export type Lifetime = (record: Mapping) => number | undefined;

/** Traffic that the map-cache has to hear of, since its entry is not settled. */
export interface Use {
  readonly destination: Prefix;
  /** The entry that was used, or `NONE`. */
  readonly slot: number;
  /** The `hostKey` of the packet's source. */
  readonly host?: number;
  /** No locator of the entry answers its probes. */
  readonly locatorsDown?: boolean;
  /** Where the packet went. */
  readonly locator?: Address;
}

/** The prefixes in an event are not kept. */
export type CacheEvent =
  // Records.
  | { readonly kind: "answer" } & Answer
  /** The records of one message that no request of ours has drawn from the mapping system. */
  | { readonly kind: "records"; readonly records: readonly Mapping[]; readonly arrival: Arrival }
  | {
    readonly kind: "copied";
    readonly into: OpenImport;
    readonly records: PackedRecords;
    readonly lifetime: Lifetime;
  }
  /** A Map-Notify of RFC 9437. One that is not `believed` only makes the agent ask. */
  | {
    readonly kind: "publication";
    readonly records: readonly Mapping[];
    readonly source: Address;
    readonly believed: boolean;
  }
  // Signs of a change.
  | { readonly kind: "smr"; readonly request: MapRequest; readonly from: Address }
  /** An xTR has had an SMR for `eid` from somebody else. The caller asks for `eid`. */
  | { readonly kind: "xtr-solicited"; readonly eid: Prefix }
  /** The answers of `resolver` inside `within`, or anywhere, are only kept right where `covers`. */
  | {
    readonly kind: "subscriptions-lost";
    readonly resolver: Address;
    readonly within?: Prefix;
    covers(eid: Prefix): boolean;
  }
  /** An RLOC has left the membership. */
  | { readonly kind: "member-left"; readonly rloc: Address }
  /** An ETR has answered an RLOC-probe for the entry `eid`. `routine` is for a probe of its liveness. */
  | {
    readonly kind: "probe-reply";
    readonly eid: Prefix;
    readonly from: Address;
    readonly records: readonly Mapping[];
    readonly routine: boolean;
  }
  // Traffic.
  | { readonly kind: "used" } & Use
  /** A path leads through the entry in `slot`, which gives it no next hop. */
  | { readonly kind: "hop-unusable"; readonly slot: number; readonly hop: Prefix }
  // The mapping system.
  | { readonly kind: "outage-began" | "outage-ended" }
  | { readonly kind: "resolver-down"; readonly resolver: Address }
  /** A resolver answers again, and may have restarted. `overrules`: it is the first, and backups have answered for it. */
  | {
    readonly kind: "resolver-returned";
    readonly resolver: Address;
    readonly wasDown: boolean;
    readonly overrules: boolean;
  }
  /** The first resolver's changes stream in, and none has been missed `since` that time. */
  | { readonly kind: "following"; readonly resolver: Address; readonly since: number }
  | { readonly kind: "following-ended"; readonly resolver: Address }
  /** A copy from the first resolver has ended, well or not. */
  | { readonly kind: "copy-ended" }
  // The operator.
  /** Close every import first. */
  | { readonly kind: "clear" };

/**
 * "cleared" is by the operator's will, and "withdrawn" by the ETR's. A mapping that has "lapsed" is
 * only no longer listed. "outdated" is by a peer's word, or for a placeholder.
 */
export type Removal = "expired" | "evicted" | "cleared" | "withdrawn" | "lapsed" | "outdated";

/** Whether the cause says that the entry was wrong. */
export function provesWrong(cause: Removal): boolean {
  return cause !== "expired" && cause !== "evicted" && cause !== "cleared";
}

/** The records of a copy are decoded only if they are read. */
export interface Learned extends Iterable<Mapping> {
  /** False if none of them covers an entry of `table`. It is much quicker than reading them. */
  mayCover?(table: PrefixTable): boolean;
}

/** An entry as it was when it left. Its slot may hold another by now. */
export interface Removed extends Entry {
  readonly slot: number;
  readonly handle: Handle;
  /** The record has a TTL of 0. */
  readonly record: Mapping;
  readonly source: Address | undefined;
  /** The answer after an SMR has omitted the mapping, and that SMR was not from the mapping's own ETR. */
  readonly omitted: boolean;
}

/** Names an entry for as long as that is in the map-cache. A slot alone may be used again. */
export type Handle = number;

/** Asks the ETRs of a mapping whether they still have it. */
export interface Verification {
  readonly eid: Prefix;
  /** The ETRs to probe. */
  readonly locators: readonly Address[];
  /** An ETR may speak for `eid` through a covering prefix of at least this length. */
  readonly shortest: number;
  /** One ETR that no longer has the mapping outweighs those that have it. */
  readonly unanimous?: boolean;
  done(result: VerificationResult): void;
}

/** An ETR has the mapping; none has, and one has said so; none answers; or none can be probed. */
export type VerificationResult = "verified" | "denied" | "silent" | "unreachable";

/** What the rules need to know of the rest of the ITR. Asking changes nothing. */
export interface Surroundings {
  settings(): Pick<ItrSettings, "resolvers" | "xtrs" | "probeInterval">;
  /** Whether queries that can wait should: those for the traffic of `host`, or the agent's own. */
  isBacklogged(host?: number): boolean;
  resolvers(): { readonly anyUp: boolean; readonly heardAt: number };
  xtrs(): {
    /** Whether an xTR forwards any of `prefix` by what it was told. */
    holds(prefix: Prefix): boolean;
    /** Whether an xTR was told of a prefix inside `prefix`. */
    holdsInside(prefix: Prefix): boolean;
    /** Whether an xTR was given this very mapping as confirmed. */
    reliesOn(record: Mapping): boolean;
  };
  probes(): {
    /** Somebody has answered a probe, so they are not filtered on our side. */
    readonly work: boolean;
    hasAnswered(locator: Address): boolean;
  };
  /** Infinity for a locator that is not down. */
  downSince(locator: Address): number;
}

export interface Effects {
  "removed": { readonly entry: Removed; readonly cause: Removal };
  /** A record that says otherwise has taken the place of `before`. */
  "replaced": { readonly before: Mapping };
  /** All entries have gone, with no "removed" for any. */
  "emptied": object;
  /** The state of the entry `eid` was lowered, by something that concerns `about` or else all of it. */
  "invalidated": {
    readonly eid: Prefix;
    readonly handle: Handle;
    readonly state: number;
    readonly wasConfirmed: boolean;
    readonly about?: Prefix;
  };
  /** These records were stored at time `now`. */
  "learned": { readonly records: Learned; readonly arrival: Arrival; readonly now: number };
  /** The hold-down of `eid` has begun or ended. */
  "hold-down": { readonly eid: Prefix };
  /** The mapping system should be asked. */
  "query": {
    readonly eid: Prefix;
    readonly reason: Reason;
    readonly host?: number;
    readonly notBefore?: number;
  };
  "verify": Verification;
  /** An entry has expired, and stays until it is known whether the resolvers still answer. */
  "check-resolvers": object;
  /**
   * An SMR or a publication has named `eid`, and the map-cache cannot tell what the xTRs hold for `eid`.
   * With `askedBefore`, an earlier process is known to have asked for `eid`.
   */
  "changed-uncached": { readonly eid: Prefix; readonly askedBefore: boolean };
  /** What the xTRs hold `within` a prefix, or anywhere, may be wrong without anybody having said so. */
  "changes-missed": {
    readonly reason: Reason;
    readonly within?: Prefix;
    readonly onlyUnconfirmed?: boolean;
  };
}

export type Effect<K extends keyof Effects = keyof Effects> = {
  [Each in K]: { readonly kind: Each } & Effects[Each];
}[K];

/**
 * Effects are emitted once all rows of an event have changed, by these ranks and otherwise in the
 * order of their causes. So a reader has forgotten what has left before it hears what has come, and
 * nothing is asked before both.
 */
export const EFFECT_ORDER: Record<keyof Effects, number> = {
  "removed": 0,
  "replaced": 0,
  "emptied": 0,
  "invalidated": 1,
  "learned": 2,
  "hold-down": 2,
  "query": 3,
  "verify": 3,
  "check-resolvers": 3,
  "changed-uncached": 3,
  "changes-missed": 3,
};
