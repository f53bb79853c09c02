/** Reliable-transport messages: types 16 to 21 of that draft, 22 to 30 of the membership draft. */

import { type Address, type Family, int32At } from "./address.ts";
import {
  Afi,
  afiOfFamily,
  type Eid,
  LCAF_INSTANCE_ID,
  type Opaque,
  readAddress,
  readEid,
  writeAddress,
  writeEid,
  writeInstanceHeader,
} from "./afi.ts";
import { attempt, flag, Reader, WireError, Writer } from "./bytes.ts";
import { encodeFrame, type Frame } from "./frame.ts";
import { decodeMapNotify, readIdentity, writeIdentity, type XtrIdentity } from "./map-register.ts";
import { Prefix } from "./prefix.ts";
import { type MappingRecord, readRecord, writeRecord } from "./record.ts";
import { MessageType } from "./types.ts";

const TYPES = {
  error: 16,
  registration: 17,
  ack: 18,
  rejection: 19,
  refresh: 20,
  notification: 21,
  subscribe: 22,
  subscribeAck: 23,
  subscribeNack: 24,
  unsubscribe: 25,
  memberAdd: 26,
  memberDelete: 27,
  membersRequest: 28,
  membersBegin: 29,
  membersEnd: 30,
} as const;

type Kind = keyof typeof TYPES;

const KINDS = new Map(Object.entries(TYPES).map(([kind, type]) => [type as number, kind as Kind]));

export const ERROR_NOTIFICATION: number = TYPES.error;
export const ErrorCode = { "unrecognized message type": 1, "message format error": 2 } as const;

export const RejectReason = {
  "not a valid site EID prefix": 1,
  "authentication failure": 2,
  "locator set not allowed": 3,
  "unspecified": 4,
} as const;

export const NackCode = { "not found": 1, "not enabled": 2, "not authorized": 3 } as const;

export const RefreshScope = { all: 0, instance: 1, family: 2, covered: 3, exact: 4 } as const;

/** What a membership set belongs to. */
export interface Group {
  readonly afi: number;
  readonly instance: number;
}

export interface Refresh {
  readonly kind: "refresh";
  readonly scope: number;
  /** R: only what the Map-Server has rejected. */
  readonly rejectedOnly: boolean;
  /** Absent in scope 0. In scope 1 only its instance counts. */
  readonly prefix?: Prefix;
}

export interface Notification {
  readonly kind: "notification";
  readonly identity: XtrIdentity;
  readonly record: MappingRecord;
  /** The whole Map-Notify of draft -07. Without it, the record is sent bare as in -04. */
  readonly mapNotify?: Uint8Array;
}

export type MembershipMessage =
  | { readonly kind: "subscribe" | "unsubscribe" | "membersRequest"; readonly group: Group }
  | {
    readonly kind: "subscribeAck" | "membersBegin" | "membersEnd";
    readonly group: Group;
    readonly requestId: number;
  }
  | {
    readonly kind: "subscribeNack";
    readonly group: Group;
    readonly requestId: number;
    readonly code: number;
  }
  | {
    readonly kind: "memberAdd" | "memberDelete";
    readonly group: Group;
    readonly siteId: bigint;
    readonly rloc: Address | Opaque;
  };

export type ReliableMessage =
  | {
    readonly kind: "error";
    readonly code: number;
    readonly offending: { readonly type: number; readonly length: number; readonly id: number };
    readonly data: Uint8Array;
  }
  | { readonly kind: "registration"; readonly mapRegister: Uint8Array }
  | { readonly kind: "ack"; readonly eid: Eid }
  | { readonly kind: "rejection"; readonly reason: number; readonly eid: Eid }
  | Refresh
  | Notification
  | MembershipMessage;

const REJECTED_ONLY_BIT = 0x8000;

export function encodeReliable(id: number, message: ReliableMessage): Uint8Array {
  const writer = new Writer();
  if ("group" in message) writer.u16(message.group.afi).u32(message.group.instance);
  if ("requestId" in message) writer.u32(message.requestId);
  switch (message.kind) {
    case "error": {
      const { type, length, id } = message.offending;
      writer.u8(message.code).zeros(3).u16(type).u16(length).u32(id).raw(message.data);
      break;
    }
    case "registration":
      writer.raw(message.mapRegister);
      break;
    case "ack":
      writeEid(writer.u8(message.eid.length), message.eid);
      break;
    case "rejection":
      writeEid(writer.u8(message.reason).u16(0).u8(message.eid.length), message.eid);
      break;
    case "refresh":
      writeRefresh(writer, message);
      break;
    case "notification":
      writeIdentity(writer, message.identity);
      if (message.mapNotify) writer.raw(message.mapNotify);
      else writeRecord(writer, message.record);
      break;
    case "subscribeNack":
      writer.u8(message.code);
      break;
    case "memberAdd":
    case "memberDelete":
      writeAddress(writer.u64(message.siteId), message.rloc);
  }
  return encodeFrame({ type: TYPES[message.kind], id, data: writer.finish() });
}

/** Returns undefined for a type that it does not know. */
export function decodeReliable({ type, data }: Frame): ReliableMessage | undefined {
  const kind = KINDS.get(type);
  const reader = new Reader(data);
  const readGroup = (): Group => ({ afi: reader.u16(), instance: reader.u32() });
  switch (kind) {
    case undefined:
      return undefined;
    case "error":
      return {
        kind,
        code: reader.u32() >>> 24,
        offending: { type: reader.u16(), length: reader.u16(), id: reader.u32() },
        data: reader.take(reader.remaining),
      };
    case "registration":
      return { kind, mapRegister: data };
    case "ack":
      return { kind, eid: readEid(reader, reader.u8()) };
    case "rejection":
      return { kind, reason: data[reader.skip(3)], eid: readEid(reader, reader.u8()) };
    case "refresh":
      return readRefresh(reader);
    case "notification":
      return readNotification(reader);
    case "subscribe":
    case "unsubscribe":
    case "membersRequest":
      return { kind, group: readGroup() };
    case "subscribeAck":
    case "membersBegin":
    case "membersEnd":
      return { kind, group: readGroup(), requestId: reader.u32() };
    case "subscribeNack":
      return { kind, group: readGroup(), requestId: reader.u32(), code: reader.u8() };
    case "memberAdd":
    case "memberDelete":
      return { kind, group: readGroup(), siteId: reader.u64(), rloc: readAddress(reader) };
  }
}

/** The group of the EIDs of one family in one instance. */
export function groupOf({ instance, family }: { instance: number; family: Family }): Group {
  return { afi: afiOfFamily(family), instance };
}

/** Equal for equal groups. */
export function groupKey({ afi, instance }: Group): number {
  return instance * 0x10000 + afi;
}

/** The key of the group of `prefix`, without allocating. */
export function groupKeyOf({ instance, family }: Prefix): number {
  return instance * 0x10000 + afiOfFamily(family);
}

/** The groups of both families in one instance. */
export function groupsIn(instance: number): Group[] {
  return [groupOf({ instance, family: 4 }), groupOf({ instance, family: 6 })];
}

/** `prefix` as deployed Map-Servers send it in a session: in an LCAF, even in instance 0. */
export function wrapped(prefix: Prefix): Prefix {
  return Object.assign(prefix.masked(), { wrapped: true });
}

function writeRefresh(writer: Writer, { scope, rejectedOnly, prefix }: Refresh): void {
  writer.u8(scope).u16(flag(rejectedOnly, REJECTED_ONLY_BIT));
  if (!prefix) return;
  if (scope === RefreshScope.instance) {
    writeInstanceHeader(writer.u8(0), prefix.instance, 0);
    writer.u16(Afi.none);
  } else writeEid(writer.u8(prefix.length), wrapped(prefix));
}

function readRefresh(reader: Reader): Refresh {
  const scope = reader.u8();
  const rejectedOnly = (reader.u16() & REJECTED_ONLY_BIT) !== 0;
  if (scope > RefreshScope.exact) throw new WireError("malformed", `refresh scope ${scope}`);
  // Section 7.1.4 omits the prefix when R is set, whatever the scope.
  if (scope === RefreshScope.all || rejectedOnly && reader.remaining === 0) {
    return { kind: "refresh", scope, rejectedOnly };
  }
  const eid = readEid(reader, reader.u8());
  if (eid instanceof Prefix) return { kind: "refresh", scope, rejectedOnly, prefix: eid };
  const { bytes } = eid;
  if (scope !== RefreshScope.instance || bytes.length !== 14 || bytes[4] !== LCAF_INSTANCE_ID) {
    throw new WireError("malformed", `refresh scope ${scope} names no IP prefix`);
  }
  const prefix = new Prefix(int32At(bytes, 8) >>> 0, 4, 0);
  return { kind: "refresh", scope, rejectedOnly, prefix };
}

/** A bare record starts with its TTL, which could look like a Map-Notify; so both are tried. */
function readNotification(reader: Reader): Notification {
  const identity = readIdentity(reader);
  const body = reader.take(reader.remaining);
  if (body[0] >>> 4 === MessageType.mapNotify) {
    const notify = attempt(() => decodeMapNotify(body));
    if (!(notify instanceof WireError) && notify.records.length === 1) {
      return { kind: "notification", identity, record: notify.records[0], mapNotify: body };
    }
  }
  return { kind: "notification", identity, record: readRecord(new Reader(body)) };
}
