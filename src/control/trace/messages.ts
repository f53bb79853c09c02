/** Reads control messages for a trace. It copies named fields only, and never the authentication. */

import type { Eid } from "../../wire/afi.ts";
import { attempt, nameOf, WireError } from "../../wire/bytes.ts";
import { decodeEcm } from "../../wire/ecm.ts";
import { decodeFilter, describeFilter } from "../../wire/filter.ts";
import type { Frame } from "../../wire/frame.ts";
import { type BulkMessage, BulkResult } from "../../wire/map-bulk.ts";
import { decodeMapNotify, decodeMapRegister } from "../../wire/map-register.ts";
import { decodeMapReply } from "../../wire/map-reply.ts";
import { decodeMapRequest, type MapRequest } from "../../wire/map-request.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { decodeReliable, ErrorCode, RefreshScope, RejectReason } from "../../wire/reliable.ts";
import { destinationOf } from "../../wire/source-dest.ts";
import { MessageType } from "../../wire/types.ts";

export interface Gist {
  readonly type: string;
  readonly flags?: Record<string, boolean | undefined>;
  readonly nonce?: bigint;
  readonly eids?: readonly Eid[];
  readonly records?: readonly MappingRecord[];
  readonly detail?: string;
  /** The message is about every prefix. */
  readonly universal?: boolean;
  /** The message is about no prefix, though it names one: a probe of a peer or a Proxy-ETR itself. */
  readonly aimless?: boolean;
}

/** Filters that are quoted from a Map-Bulk-Request. */
const MAX_FILTERS = 8;

/** Undefined for a type that names no prefix, such as the peers' constant Map-Solicits. */
export function gistOfDatagram(bytes: Uint8Array): Gist | undefined {
  const gist = orMalformed(() => readDatagram(bytes));
  if (!gist?.flags?.probe) return gist;
  const eids = gist.eids ?? gist.records!.map(({ eid }) => eid);
  return { ...gist, aimless: eids.every(({ length }) => length === 0) };
}

export function gistOfFrame(frame: Frame): Gist | undefined {
  return orMalformed(() => readFrame(frame));
}

export function gistOfBulk(message: BulkMessage): Gist {
  if (message.reply) {
    const { records, more, exact, result } = message;
    const refused = result !== BulkResult.SUCCESS;
    return {
      type: "Map-Bulk-Reply",
      flags: { more, "ttl-in-seconds": exact },
      records: records.list(),
      detail: refused ? nameOf(BulkResult, result) : undefined,
      universal: refused,
    };
  }
  const filters = message.filters.map(decodeFilter);
  const others = message.filters.filter((_, index) => filters[index].kind !== "prefix");
  return {
    type: "Map-Bulk-Request",
    eids: filters.flatMap((filter) => filter.kind === "prefix" ? filter.prefix : []),
    detail: others.slice(0, MAX_FILTERS).map(describeFilter).join(" ") || undefined,
    universal: filters.length === 0 || filters.some(({ kind }) => kind === "any"),
  };
}

function orMalformed(read: () => Gist | undefined): Gist | undefined {
  const gist = attempt(read);
  return gist instanceof WireError ? { type: "malformed", detail: gist.message } : gist;
}

function readDatagram(bytes: Uint8Array): Gist | undefined {
  switch (bytes[0] >>> 4) {
    case MessageType.mapRequest:
      return ofRequest(decodeMapRequest(bytes), false);
    case MessageType.ecm: {
      const { request } = decodeEcm(bytes);
      return request ? ofRequest(request, true) : { type: "ECM", flags: { security: true } };
    }
    case MessageType.mapReply: {
      const { nonce, records, probe, more } = decodeMapReply(bytes);
      return { type: "Map-Reply", nonce, records, flags: { probe, more } };
    }
    case MessageType.mapRegister:
      return ofRegister(bytes);
    case MessageType.mapNotify:
    case MessageType.mapNotifyAck: {
      const { nonce, records, ack } = decodeMapNotify(bytes);
      return { type: ack ? "Map-Notify-Ack" : "Map-Notify", nonce, records };
    }
  }
}

function ofRequest(request: MapRequest, ecm: boolean): Gist {
  const { nonce, smr, probe, smrInvoked, notify, sourceEid } = request;
  const eids = request.eids.map(destinationOf);
  // Routers disagree on which field of an SMR names the change.
  if (
    smr && sourceEid instanceof Prefix &&
    !eids.some((eid) => eid instanceof Prefix && eid.covers(sourceEid))
  ) {
    eids.push(sourceEid);
  }
  const flags = { ecm, probe, "smr-invoked": smrInvoked, subscribe: notify !== undefined };
  return { type: smr ? "SMR" : "Map-Request", nonce, eids, flags };
}

function ofRegister(bytes: Uint8Array): Gist {
  const { nonce, records, proxyReply, wantNotify, merge } = decodeMapRegister(bytes);
  const flags = { "proxy-reply": proxyReply, "want-notify": wantNotify, merge };
  return { type: "Map-Register", nonce, records, flags };
}

function readFrame(frame: Frame): Gist | undefined {
  const message = decodeReliable(frame);
  if (!message) return undefined;
  switch (message.kind) {
    case "registration":
      return ofRegister(message.mapRegister);
    case "ack":
      return { type: "Registration-Ack", eids: [message.eid] };
    case "rejection": {
      const detail = nameOf(RejectReason, message.reason);
      return { type: "Registration-Rejection", eids: [message.eid], detail };
    }
    case "refresh": {
      const { prefix, scope, rejectedOnly } = message;
      const eids = prefix ? [prefix] : [];
      if (prefix && scope === RefreshScope.instance) eids.push(new Prefix(prefix.instance, 6, 0));
      const flags = { "rejected-only": rejectedOnly };
      return { type: "Registration-Refresh", eids, flags, universal: !prefix };
    }
    case "notification":
      return { type: "Mapping-Notification", records: [message.record] };
    // The notification's data quotes the offending message, which may hold an HMAC.
    case "error":
      return { type: "Error-Notification", detail: nameOf(ErrorCode, message.code) };
    default: {
      const rloc = "rloc" in message ? ` ${message.rloc}` : "";
      const what = message.kind.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
      return { type: "Membership", detail: `${what}${rloc} in instance ${message.group.instance}` };
    }
  }
}
