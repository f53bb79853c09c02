/** Turns an agent's datagrams and streams into events for the readers that they concern. */

import type { Agent } from "../../agent/agent.ts";
import type { Direction, MessageWatcher, TappedStream } from "../../agent/tap.ts";
import type { DropReason } from "../../host/stats.ts";
import { FIRST_BYTE } from "../../session/hand-over/format.ts";
import type { Address } from "../../wire/address.ts";
import { attempt, WireError } from "../../wire/bytes.ts";
import { Framer } from "../../wire/frame.ts";
import { BulkFramer, MAX_BULK_REQUEST } from "../../wire/map-bulk.ts";
import { printable } from "../../wire/text.ts";
import type { MessageEvent } from "./events.ts";
import { type Gist, gistOfBulk, gistOfDatagram, gistOfFrame } from "./messages.ts";
import type { TraceReader } from "./reader.ts";
import { shortRecord, shortText } from "./records.ts";

type Splitter = (bytes: Uint8Array) => void;
type Carriage = Pick<MessageEvent, "direction" | "transport">;

/** EIDs or records in one event. */
const MAX_LISTED = 8;

/** The bytes kept of an unfinished bulk message. A longer one is passed over. */
const MAX_UNFINISHED = 2 * MAX_BULK_REQUEST;

const SENT: Carriage = { direction: "sent", transport: "udp" };
const RECEIVED: Carriage = { direction: "received", transport: "udp" };

export class MessageTrace implements MessageWatcher {
  readonly #agent: Agent;
  readonly #readers: readonly TraceReader[];
  readonly #splitters: Record<Direction, WeakMap<TappedStream, Splitter>> = {
    sent: new WeakMap(),
    received: new WeakMap(),
  };

  constructor(agent: Agent, readers: readonly TraceReader[]) {
    this.#agent = agent;
    this.#readers = readers;
  }

  sent(bytes: Uint8Array, to: Address): void {
    this.#report(gistOfDatagram(bytes), to, SENT);
  }

  receiving(bytes: Uint8Array, from: Address, handle: () => void): void {
    const events = this.#report(gistOfDatagram(bytes), from, RECEIVED);
    if (events.length === 0) return handle();
    const { drops } = this.#agent.host.stats;
    const before = { ...drops };
    handle();
    const dropped = (Object.keys(drops) as DropReason[]).filter((why) => drops[why] > before[why]);
    if (dropped.length > 0) { for (const event of events) event.dropped = dropped; }
  }

  /** A trace may begin inside a message. It then tries again at the start of each read. */
  streamed(stream: TappedStream, direction: Direction, bytes: Uint8Array): void {
    // Peers share what they have told their xTRs as rows of a table, not as LISP messages.
    if (stream.firstByte === FIRST_BYTE) return;
    const splitters = this.#splitters[direction];
    const split = splitters.get(stream) ?? this.#splitterFor(stream, direction);
    if (attempt(() => split(bytes)) instanceof WireError) splitters.delete(stream);
    else splitters.set(stream, split);
  }

  /** Reliable-transport types are below 256, so their first byte is 0. */
  #splitterFor({ remote, firstByte }: TappedStream, direction: Direction): Splitter {
    const report = (gist: Gist | undefined): unknown =>
      this.#report(gist, remote, { direction, transport: "tcp" });
    if (firstByte === 0) {
      const framer = new Framer();
      return (bytes) => framer.push(bytes, (frame) => report(gistOfFrame(frame)));
    }
    const framer = new BulkFramer(firstByte! >>> 4, MAX_UNFINISHED);
    return (bytes) => framer.push(bytes, (message) => report(gistOfBulk(message)));
  }

  #report(gist: Gist | undefined, address: Address, carriage: Carriage): MessageEvent[] {
    const events: MessageEvent[] = [];
    if (!gist) return events;
    const ours = carriage === SENT && gist.type === "Map-Request";
    const request = ours ? this.#agent.pending.get(gist.nonce!) : undefined;
    for (const reader of this.#readers) {
      const eids = gist.eids?.filter((eid) => reader.wants(eid));
      const records = gist.records?.filter(({ eid }) => reader.wants(eid));
      const { length } = eids ?? records ?? [];
      const concerns = reader.wantsAll || gist.universal || length > 0 && !gist.aimless;
      if (!concerns || !reader.admits("message")) continue;
      const flags = Object.keys(gist.flags ?? {}).filter((name) => gist.flags![name]);
      const event: MessageEvent = {
        event: "message",
        ...carriage,
        address: `${address}`,
        type: gist.type,
        flags: flags.length > 0 ? flags : undefined,
        request_reason: request?.reason,
        nonce: gist.nonce?.toString(16).padStart(16, "0"),
        eids: eids?.slice(0, MAX_LISTED).map((eid) => shortText(`${eid}`)),
        records: records?.slice(0, MAX_LISTED).map(shortRecord),
        more: length > MAX_LISTED ? length - MAX_LISTED : undefined,
        detail: gist.detail && shortText(printable(gist.detail)),
      };
      reader.add(event);
      events.push(event);
    }
    return events;
  }
}
