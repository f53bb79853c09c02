/** The messages of ctnetlink (linux/netfilter/nfnetlink_conntrack.h). Numbers are big-endian. */

import type { Connection } from "../../../host/connection.ts";
import { Address, type Family, int32At, uint16At } from "../../../wire/address.ts";
import { concat } from "../../../wire/bytes.ts";
import { Protocol } from "../../../wire/ip.ts";
import { inverse, type Tuple } from "../../../wire/tuple.ts";
import { attribute, bytesOf, CREATE, DUMP, familyOf, requestOf } from "../netlink/netlink.ts";
import { AF } from "../socket-calls.ts";

const Message = { new: 0x100, get: 0x101, delete: 0x102 } as const;
const Attribute = {
  original: 1,
  reply: 2,
  status: 3,
  state: 4,
  timeout: 7,
  mark: 8,
  id: 12,
  zone: 18,
} as const;
const TuplePart = { addresses: 1, transport: 2, zone: 3 } as const;
const Transport = { protocol: 1, sourcePort: 2, destinationPort: 3 } as const;
const Status = { expected: 1, replied: 2 } as const;
const Tcp = { info: 1, state: 1, originalFlags: 4, replyFlags: 5 } as const;
const TcpState = { synSent: 1, established: 3 } as const;

/** The flag and its mask. An entry that has not seen the handshake cannot judge windows. */
const BE_LIBERAL = Uint8Array.of(8, 8);

/** NLA_F_NESTED and NLM_F_EXCL */
const [NESTED, EXCLUSIVE] = [0x8000, 0x200];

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
  const which = attribute(Attribute.id, be32(id));
  return requestOf(Message.delete, 0, concat(naming(original, zone), which));
}

/** Makes an entry like `connection` that translates nothing. */
export function untranslatedRequest(connection: Connection): Uint8Array {
  const { original, zone, mark, timeout, replied } = connection;
  const tcp = attribute(
    Tcp.info | NESTED,
    attribute(Tcp.state, Uint8Array.of(replied ? TcpState.established : TcpState.synSent)),
    attribute(Tcp.originalFlags, BE_LIBERAL),
    attribute(Tcp.replyFlags, BE_LIBERAL),
  );
  const body = [
    naming(original, zone),
    encodeTuple(Attribute.reply, inverse(original)),
    attribute(Attribute.timeout, be32(Math.max(1, timeout / 1000))),
    ...mark ? [attribute(Attribute.mark, be32(mark))] : [],
    ...original.protocol === Protocol.tcp ? [attribute(Attribute.state | NESTED, tcp)] : [],
  ];
  return requestOf(Message.new, CREATE | EXCLUSIVE, body.reduce(concat));
}

/** A listing decodes every entry of the machine, so this allocates only what it returns. */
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
    mark: word(find(Attribute.mark)),
    zone: zone && uint16At(body, zone),
  };
}

function naming(tuple: Tuple, zone: number): Uint8Array {
  return [
    Uint8Array.of(AF[tuple.source.family], 0, 0, 0),
    encodeTuple(Attribute.original, tuple),
    // A kernel without zones refuses the attribute.
    ...zone ? [attribute(Attribute.zone, be16(zone))] : [],
  ].reduce(concat);
}

function encodeTuple(type: number, tuple: Tuple): Uint8Array {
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
  return attribute(
    type | NESTED,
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
  );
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

function be32(value: number): Uint8Array {
  return concat(be16(value >>> 16), be16(value));
}
