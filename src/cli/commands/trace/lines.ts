/** The events of a trace, one line each. */

import type {
  CacheEvent,
  MessageEvent,
  PacketEvent,
  TraceEvent,
} from "../../../control/trace/events.ts";
import type { ShortRecord } from "../../../control/trace/records.ts";
import { count, counted } from "../../../host/counts.ts";
import { DROP_REASONS } from "../../../host/stats.ts";
import { nameOf } from "../../../wire/bytes.ts";
import { Protocol } from "../../../wire/ip.ts";
import { printable } from "../../../wire/text.ts";
import { eidText, locatorsText, span, ttlText } from "../../format.ts";

const ACTIONS: Record<PacketEvent["action"], string> = {
  "encapsulate": "encapsulated to",
  "copy": "copied to",
  "proxy-etr": "sent to the Proxy-ETR",
  "native": "forwarded natively",
  "redirect": "redirected to the peer",
  "hold": "held",
  "deliver": "delivered to the site",
  "drop": "dropped",
};

export function lineOf(event: TraceEvent): string {
  const kind = event.event === "message" ? event.direction : event.event;
  return printable(`${event.time!.slice(11)} ${kind.padEnd(8)} ${textOf(event)}`);
}

function textOf(event: TraceEvent): string {
  switch (event.event) {
    case "packet":
      return packetText(event);
    case "message":
      return messageText(event);
    case "cache":
      return cacheText(event);
    case "registry":
      return event.record
        ? `now has ${recordText(event.record)}`
        : `${eidText(event)} ${event.change}`;
    case "skipped":
      return `${counted(event.count, "event")}: too many, or read too slowly`;
    case "resumed":
      return "the daemon is back; what happened in between is not shown";
    default:
      // The daemon has been upgraded under a running trace.
      return JSON.stringify(event);
  }
}

function packetText(event: PacketEvent): string {
  const { instance, source, destination, protocol, bytes, lookup, mapping, to, reason } = event;
  const what = destination &&
    `${instance ? `[${instance}]` : ""}${source} > ${destination} ` +
      `${nameOf(Protocol, protocol!)} ${counted(bytes!, "byte")}`;
  const found = lookup && `${words(lookup, mapping)},`;
  const why = reason && `as ${reason}: ${DROP_REASONS[reason]}`;
  return words(what, `from ${event.from ?? "the site"}:`, found, ACTIONS[event.action], to, why);
}

function messageText(event: MessageEvent): string {
  const { type, flags, request_reason, nonce, eids, records, more, detail, dropped } = event;
  const inSeconds = flags?.includes("ttl-in-seconds");
  const head = words(
    type,
    flags && `(${flags.join(", ")})`,
    event.direction === "sent" ? "to" : "from",
    event.address,
    event.transport === "tcp" && "over TCP",
    nonce && `nonce ${nonce}`,
  );
  const body = [
    ...eids ?? [],
    ...records?.map((record) => recordText(record, inSeconds)) ?? [],
    more && `and ${count(more)} more`,
    detail,
    request_reason && `reason: ${request_reason}`,
    dropped && `dropped as ${dropped.join(", ")}`,
  ].filter(Boolean);
  return body.length > 0 ? `${head}: ${body.join("; ")}` : head;
}

function cacheText({ change, record, origin, source, state, cause }: CacheEvent): string {
  if (!record) return change;
  if (change === "learned") return `learned from ${words(origin, source)}: ${recordText(record)}`;
  return `${eidText(record)} ${state ? `is now ${state}` : `${change}: ${cause}`}`;
}

function recordText(record: ShortRecord, inSeconds = false): string {
  const ttl = inSeconds ? span(Math.max(0, record.ttl | 0)) : ttlText(record);
  const locators = record.unlisted ? counted(record.unlisted, "locator") : locatorsText(record);
  return `${eidText(record)} ttl ${ttl} ${locators}`;
}

function words(...all: (string | false | undefined)[]): string {
  return all.filter(Boolean).join(" ");
}
