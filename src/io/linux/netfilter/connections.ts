/** Deleting a tracked connection, as `conntrack -D` does (linux/netfilter/nfnetlink_conntrack.h). */

import { addressWidth } from "../../../wire/address.ts";
import { familyAt, headerLength, Protocol, protocolAt, sourceOffset } from "../../../wire/ip.ts";
import { attribute, Bus, exchange, requestOf } from "../netlink/netlink.ts";
import { nest } from "../netlink/nftables.ts";
import { AF } from "../socket-calls.ts";

const DELETE = 0x102;

/** The attribute of the source address, which that of the destination follows. */
const SOURCE = { 4: 1, 6: 3 } as const;

/** The attribute of the identifier, which those of the type and the code follow. */
const ICMP_ID: Record<number, number | undefined> = { [Protocol.icmp]: 4, [Protocol.icmpv6]: 7 };

/**
 * Linux settles a connection's NAT at its first packet. Once its entry is deleted, the next packet
 * gets the NAT of the route that it takes then. `packet` must have its addresses from before NAT.
 */
export function forgetConnection(packet: Uint8Array): void {
  const [family, protocol] = [familyAt(packet, 0), protocolAt(packet, 0)];
  const [source, size] = [sourceOffset(packet, 0), addressWidth(family) / 8];
  const field = (type: number, at: number, length: number): Uint8Array =>
    attribute(type, packet.subarray(at, at + length));
  const [at, id] = [headerLength(packet, 0), ICMP_ID[protocol]];
  const ports = id
    ? [field(id, at + 4, 2), field(id + 1, at, 1), field(id + 2, at + 1, 1)]
    : [field(2, at, 2), field(3, at + 2, 2)];
  const tuple = nest(
    1,
    nest(1, field(SOURCE[family], source, size), field(SOURCE[family] + 1, source + size, size)),
    nest(2, attribute(1, Uint8Array.of(protocol)), ...ports),
  );
  exchange(requestOf(DELETE, 0, Uint8Array.of(AF[family], 0, 0, 0), tuple), { bus: Bus.netfilter });
}
