/** The JSON of `trace`. These names are part of the interface. No event holds a key or an HMAC. */

import type { Direction } from "../../agent/tap.ts";
import type { DropReason } from "../../host/stats.ts";
import type { Removal } from "../../itr/cache/events.ts";
import type { Passage } from "../../itr/forwarding/traffic/counters.ts";
import type { Change } from "../../table/journal.ts";
import type { ShortRecord } from "./records.ts";

/** A datagram that holds no packet has only `from`, `action` and `reason`. */
export interface PacketEvent {
  readonly event: "packet";
  readonly instance?: number;
  readonly source?: string;
  readonly destination?: string;
  readonly protocol?: number;
  readonly bytes?: number;
  /** The RLOC that tunnelled it here; null for the site. */
  readonly from: string | null;
  /** Absent if the map-cache was not asked. */
  readonly lookup?: "hit" | "miss";
  /** The prefix of the entry that was hit. */
  readonly mapping?: string;
  readonly action: Passage | "drop";
  readonly to?: string;
  readonly reason?: DropReason;
}

export interface MessageEvent {
  readonly event: "message";
  readonly direction: Direction;
  /** The other end. */
  readonly address: string;
  readonly transport: "udp" | "tcp";
  /** Such as "Map-Request" or "SMR". */
  readonly type: string;
  readonly flags?: string[];
  /** Why this agent has sent the Map-Request. */
  readonly request_reason?: string;
  /** In hex. */
  readonly nonce?: string;
  /** What it asks for or names, as far as that concerns the trace. So too `records`. */
  readonly eids?: string[];
  readonly records?: ShortRecord[];
  /** How many more of those it has. */
  readonly more?: number;
  /** A result, a reason or a filter that it carries. */
  readonly detail?: string;
  /** What was counted as dropped while it was handled. */
  dropped?: DropReason[];
}

export interface CacheEvent {
  readonly event: "cache";
  readonly change: "learned" | "doubted" | "removed" | "emptied";
  /** Absent for "emptied". */
  readonly record?: ShortRecord;
  readonly origin?: string;
  readonly source?: string;
  /** What a doubted entry has become. */
  readonly state?: string;
  readonly cause?: Removal;
}

/** At a Map-Server: what it answers for a prefix has changed. */
export interface RegistryEvent {
  readonly event: "registry";
  readonly change: Change;
  readonly eid: string;
  readonly instance: number;
  /** What is registered now, if anything is. */
  readonly record?: ShortRecord;
}

/** Events that came faster than the bounds allow, or than the reader read. */
export interface SkippedEvent {
  readonly event: "skipped";
  readonly count: number;
}

/** The command has found a daemon again. What happened in between is unknown. */
export interface ResumedEvent {
  readonly event: "resumed";
}

export type Observation = PacketEvent | MessageEvent | CacheEvent | RegistryEvent;

/** `time` is in UTC, in the form of ISO 8601. */
export type TraceEvent = (Observation | SkippedEvent | ResumedEvent) & { time?: string };
