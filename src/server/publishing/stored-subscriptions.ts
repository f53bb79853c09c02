/** The subscriptions, in a hand-over and in a file. docs/protocol.md gives the layout. */

import { type Host, isOwn } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import type { Primary, Replica } from "../../table/replication.ts";
import { decodeFile, encodeFile, type StateFile } from "../../table/state-file.ts";
import { type StoredTable, storedTable } from "../../table/stored-table.ts";
import { Address } from "../../wire/address.ts";
import {
  NO_ADDRESS,
  readAddress,
  readAfiList,
  readEid,
  writeAddress,
  writeAfiList,
  writeEid,
} from "../../wire/afi.ts";
import { flag, type Reader, WireError, type Writer } from "../../wire/bytes.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Publisher } from "./publisher.ts";
import { subscriberIdOf, type Subscription, UNKNOWN } from "./subscriptions.ts";

const FORMAT = { magic: "ITRSUBSC", version: 1 };
const Flag = { temporary: 1, acknowledged: 2, listed: 4 } as const;

export function storedSubscriptions(host: Host, publisher: Publisher): StoredTable {
  return storedTable(subscriptionsFile(host, publisher), {
    primary: subscriptionsPrimary(publisher),
    replica: () => subscriptionsReplica(host, publisher),
  });
}

/** `shift` is added to the time at which the subscription ends. */
function write(writer: Writer, { outbox }: Publisher, each: Subscription, shift: number): void {
  writer.raw(Uint8Array.fromHex(each.xtrId));
  writeAddress(writer, each.to);
  writer.u16(each.port);
  // The sender differs from the subscriber if a sidecar has passed the request on.
  if (each.from.equals(each.to)) writeAddress(writer, each.service ?? NO_ADDRESS);
  else writeAfiList(writer, [each.service ?? NO_ADDRESS, each.from]);
  writer.u64(each.nonce).f64(each.until + shift).u32(outbox.isBehind(each) ? UNKNOWN : each.digest)
    .u8(
      flag(each.kind === "temporary", Flag.temporary) | flag(each.acknowledged, Flag.acknowledged) |
        flag(each.target === "mapping", Flag.listed),
    )
    .u8(each.excluded.length);
  for (const eid of [each.prefix, each.asked, ...each.excluded]) {
    writeEid(writer.u8(eid.length), eid);
  }
}

function read(reader: Reader, host: Host, shift: number): Subscription {
  const [xtrId, to, port] = [reader.take(16).toHex(), readAddress(reader), reader.u16()];
  const [[made, from = to], nonce, until] = [
    readAfiList(reader),
    reader.u64(),
    reader.f64() + shift,
  ];
  const [digest, flags, count] = [reader.u32() | 0, reader.u8(), reader.u8()];
  const eids = Array.from({ length: 2 + count }, () => readEid(reader, reader.u8()));
  if (
    !(to instanceof Address && from instanceof Address) || Number.isNaN(until) ||
    !eids.every((each) => each instanceof Prefix)
  ) {
    throw new WireError("malformed", "a subscription has no IP address, or no end");
  }
  const [prefix, asked, ...excluded] = eids;
  return {
    prefix,
    xtrId,
    from,
    asked,
    to,
    port,
    service: made instanceof Address && isOwn(host, made) ? made : undefined,
    nonce,
    until,
    digest,
    kind: flags & Flag.temporary ? "temporary" : "lasting",
    acknowledged: (flags & Flag.acknowledged) !== 0,
    target: flags & Flag.listed ? "mapping" : "range",
    nonceState: "restored",
    excluded,
  };
}

function keep(publisher: Publisher, subscription: Subscription): boolean {
  const admitted = publisher.admits(subscription.from, subscription.prefix);
  if (admitted) publisher.subscriptions.add(subscription);
  return admitted;
}

/** A row has all the subscriptions to one prefix. */
function subscriptionsPrimary(publisher: Publisher): Primary {
  const { byPrefix } = publisher.subscriptions;
  return {
    name: "subscriptions",
    table: byPrefix.table,
    write(writer, slot): void {
      writer.u32(byPrefix.at(slot)!.size);
      for (const each of byPrefix.at(slot)!.values()) write(writer, publisher, each, 0);
    },
  };
}

function subscriptionsReplica(host: Host, publisher: Publisher): Replica {
  const { subscriptions } = publisher;
  const { table } = subscriptions.byPrefix;
  const remove = (slot: number): void => {
    for (const each of subscriptions.at(slot)) subscriptions.remove(each);
  };
  return {
    read(reader, shift): number {
      const all: Subscription[] = [];
      for (let count = reader.u32(); count > 0; count--) all.push(read(reader, host, shift));
      if (all.length === 0) return NONE;
      remove(table.find(all[0].prefix));
      for (const each of all) keep(publisher, each);
      return table.find(all[0].prefix);
    },
    remove,
  };
}

/**
 * The file may lack the latest subscriptions. Temporary subscriptions are left out on purpose: an
 * agent then finds its canaries gone, and renews all its subscriptions.
 */
function subscriptionsFile(host: Host, publisher: Publisher): StateFile {
  const { subscriptions } = publisher;
  return {
    name: "subscriptions.snapshot",
    format: FORMAT,
    holds: "subscriptions",
    loadsAtOnce: true,
    ages: false,
    longestInterval: 1000,
    counter: "subscription_snapshots_written",
    revision: () => subscriptions.revision,
    encode(wallTime): Generator<Uint8Array, void> {
      const now = host.clock.now();
      const lasting = subscriptions.all().map((each) =>
        each.kind === "temporary" ? undefined : each
      );
      return encodeFile(
        FORMAT,
        wallTime,
        lasting,
        (writer, each) => write(writer, publisher, each, -now),
      );
    },
    restore: (snapshot, elapsed = 0) =>
      decodeFile(snapshot, (reader) => {
        const each = read(reader, host, host.clock.now() - elapsed);
        // The file may be loaded late, when the subscriber has already renewed or ended this one.
        const isNew = subscriptions.lastNonce(each.prefix, subscriberIdOf(each)) === undefined;
        return isNew && keep(publisher, each);
      }, () => publisher.loaded()),
  };
}
