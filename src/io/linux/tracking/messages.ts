/** The messages of ctnetlink (linux/netfilter/nfnetlink_conntrack.h). Numbers are big-endian. */

import type { Connection } from "../../../host/connection.ts";
import { Address, type Family, int32At, uint16At } from "../../../wire/address.ts";
import { concat } from "../../../wire/bytes.ts";
import { Protocol } from "../../../wire/ip.ts";
import type { Tuple } from "../../../wire/tuple.ts";
import { attribute, bytesOf, DUMP, familyOf, requestOf } from "../netlink/netlink.ts";
import { AF } from "../socket-calls.ts";

const Message = { get: 0x101, delete: 0x102 } as const;
const Attribute = { original: 1, reply: 2, status: 3, timeout: 7, id: 12, zone: 18 } as const;
const TuplePart = { addresses: 1, transport: 2, zone: 3 } as const;
const Transport = { protocol: 1, sourcePort: 2, destinationPort: 3 } as const;
const Status = { expected: 1, replied: 2 } as const;
const NESTED = 0x8000;

/** The attribute of the source address, which that of the destination follows. */
const SOURCE = { 4: 1, 6: 3 } as const;

/** The attribute of the identifier, which those of the type and the code follow. */
const ICMP_ID: Record<number, number | undefined> = { [Protocol.icmp]: 4, [Protocol.icmpv6]: 7 };

/** The bytes of a `struct nfgenmsg`. */
const HEAD = 4;

export const LIST_REQUEST: Uint8Array = requestOf(Message.get, DUMP, new Uint8Array(HEAD));

/** Finds the entry that has `tuple` in either direction. */
export function findRequest(tuple: Tuple, zone: number): Uint8Array {
  return requestOf(Message.get, 0, naming(tuple, zone));
}

export function deleteRequest({ original, zone, id }: Connection): Uint8Array {
  const which = attribute(Attribute.id, be16(id >>> 16), be16(id));
  return requestOf(Message.delete, 0, concat(naming(original, zone), which));
}

/** A listing decodes every entry of the machine, so this makes nothing that it does not return. */
export function decodeConnection(body: Uint8Array): Connection | undefined {
  const family = familyOf(body);
  const find = (type: number): number => valueAt(body, HEAD, body.length, type);
  const [original, reply] = [find(Attribute.original), find(Attribute.reply)];
  if (!family || !original || !reply) return undefined;
  const word = (at: number): number => at && int32At(body, at) >>> 0;
  const status = word(find(Attribute.status));
  const zone = find(Attribute.zone) || inside(body, original, TuplePart.zone);
  return {
    id: word(find(Attribute.id)),
    original: decodeTuple(body, original, family),
    reply: decodeTuple(body, reply, family),
    replied: (status & Status.replied) !== 0,
    expected: (status & Status.expected) !== 0,
    timeout: 1000 * word(find(Attribute.timeout)),
    zone: zone && uint16At(body, zone),
  };
}

function naming(tuple: Tuple, zone: number): Uint8Array {
  const { protocol, source, destination, sourcePort, destinationPort, icmpType = 0 } = tuple;
  const id = ICMP_ID[protocol];
  const transport = id
    ? [
      attribute(id, be16(sourcePort)),
      attribute(id + 1, Uint8Array.of(icmpType)),
      attribute(id + 2, Uint8Array.of(0)),
    ]
    : [
      attribute(Transport.sourcePort, be16(sourcePort)),
      attribute(Transport.destinationPort, be16(destinationPort)),
    ];
  return [
    Uint8Array.of(AF[source.family], 0, 0, 0),
    attribute(
      Attribute.original | NESTED,
      attribute(
        TuplePart.addresses | NESTED,
        attribute(SOURCE[source.family], bytesOf(source)),
        attribute(SOURCE[source.family] + 1, bytesOf(destination)),
      ),
      attribute(
        TuplePart.transport | NESTED,
        attribute(Transport.protocol, Uint8Array.of(protocol)),
        ...transport,
      ),
    ),
    // A kernel without zones refuses the attribute.
    ...zone ? [attribute(Attribute.zone, be16(zone))] : [],
  ].reduce(concat);
}

function decodeTuple(body: Uint8Array, at: number, family: Family): Tuple {
  const addresses = inside(body, at, TuplePart.addresses);
  const transport = inside(body, at, TuplePart.transport);
  const protocol = body[inside(body, transport, Transport.protocol)];
  const id = ICMP_ID[protocol];
  const from = inside(body, transport, id ?? Transport.sourcePort);
  const to = inside(body, transport, id ?? Transport.destinationPort);
  return {
    protocol,
    source: Address.read(family, body, inside(body, addresses, SOURCE[family])),
    destination: Address.read(family, body, inside(body, addresses, SOURCE[family] + 1)),
    sourcePort: from && uint16At(body, from),
    destinationPort: to && uint16At(body, to),
    icmpType: id && body[inside(body, transport, id + 1)],
  };
}

/** Like `valueAt`, within the attribute whose value is at `at`. */
function inside(body: Uint8Array, at: number, type: number): number {
  return valueAt(body, at, at - 4 + (body[at - 4] | body[at - 3] << 8), type);
}

/** The offset of the value of the attribute `type`, or 0. */
function valueAt(body: Uint8Array, at: number, end: number, type: number): number {
  for (; at + 4 <= end; at += Math.max(4, (body[at] | body[at + 1] << 8) + 3 & ~3)) {
    if (body[at + 2] === type) return at + 4;
  }
  return 0;
}

function be16(value: number): Uint8Array {
  return Uint8Array.of(value >>> 8, value);
}
