/** Turns the end of each packet into an event for the readers whose prefix it goes to or comes from. */

import type { Packet } from "../../host/data-plane.ts";
import type { DropReason } from "../../host/stats.ts";
import {
  NOT_LOOKED_UP,
  type PacketWatcher,
  type Passage,
} from "../../itr/forwarding/traffic/counters.ts";
import { NONE } from "../../table/columns.ts";
import type { TableReader } from "../../table/prefix-table.ts";
import { type Address, formatBits } from "../../wire/address.ts";
import { destinationOffset, familyAt, protocolAt, sourceOffset } from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { TraceReader } from "./reader.ts";

/** A packet that is not wanted, or is skipped, allocates nothing. */
export class PacketTrace implements PacketWatcher {
  readonly #table: TableReader;
  readonly #readers: readonly TraceReader[];
  readonly #source = new Prefix(0, 4, 32);
  readonly #destination = new Prefix(0, 4, 32);

  constructor(table: TableReader, readers: readonly TraceReader[]) {
    this.#table = table;
    this.#readers = readers;
  }

  passed(packet: Packet, slot: number, passage: Passage, to?: Address): void {
    this.#report(packet, slot, passage, to, undefined);
  }

  dropped(packet: Packet, slot: number, reason: DropReason): void {
    this.#report(packet, slot, "drop", undefined, reason);
  }

  malformed(sender: Address | undefined): void {
    for (const reader of this.#readers) {
      if (!reader.wantsAll || !reader.admits("packet")) continue;
      const from = sender?.toString() ?? null;
      reader.add({ event: "packet", from, action: "drop", reason: "malformed_packet" });
    }
  }

  #report(
    { bytes, ip, length, instance, sender }: Packet,
    slot: number,
    action: Passage | "drop",
    to: Address | undefined,
    reason: DropReason | undefined,
  ): void {
    const family = familyAt(bytes, ip);
    const source = this.#source.load(instance, family, bytes, sourceOffset(bytes, ip));
    const destination = this.#destination.load(
      instance,
      family,
      bytes,
      destinationOffset(bytes, ip),
    );
    for (let i = 0; i < this.#readers.length; i++) {
      const reader = this.#readers[i];
      if (!(reader.wants(destination) || reader.wants(source)) || !reader.admits("packet")) {
        continue;
      }
      const hit = slot > NONE && this.#table.has(slot);
      reader.add({
        event: "packet",
        instance,
        source: formatBits(source),
        destination: formatBits(destination),
        protocol: protocolAt(bytes, ip),
        bytes: length,
        from: sender?.toString() ?? null,
        lookup: slot === NOT_LOOKED_UP ? undefined : hit ? "hit" : "miss",
        mapping: hit ? this.#table.prefixOf(slot).cidr : undefined,
        action,
        to: to?.toString(),
        reason,
      });
    }
  }
}
