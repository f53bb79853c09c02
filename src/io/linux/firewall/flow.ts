/** The packets that a firewall is asked about, and what its rules can load from them. */

import type { Family } from "../../../wire/address.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import type { Link } from "../netlink/links.ts";
import { bytesOf, u32 } from "../netlink/netlink.ts";
import { Meta, paddedName, TableFamily } from "../netlink/nftables.ts";
import { Bits } from "./bits.ts";

/** The bits of `ct state`. */
export const State = { established: 2, new: 8, untracked: 64 } as const;

/** A field that is left out can have any value. Destination NAT has not changed the packets. */
export interface Flow {
  readonly hook: number;
  readonly family: Family;
  readonly protocol: number;
  readonly state: number;
  readonly from?: Partial<Pick<Link, "name" | "index">>;
  readonly to?: Partial<Pick<Link, "name" | "index">>;
  readonly source?: Prefix;
  readonly destination?: Prefix;
  readonly port?: number;
}

const Header = { network: 1, transport: 2 } as const;
const CtKey = { state: 0, status: 2 } as const;

/** IPS_DST_NAT */
const TRANSLATED = 32;

const OFFSETS = {
  4: { protocol: 9, source: 12, destination: 16 },
  6: { protocol: 6, source: 8, destination: 24 },
} as const;

export function portBytes(port: number): Uint8Array {
  return Uint8Array.of(port >>> 8, port);
}

export function headerOf(flow: Flow, base: number): Bits | undefined {
  const header = Bits.unknown(40);
  if (base === Header.transport) {
    return flow.port === undefined ? header : header.put(2, Bits.of(portBytes(flow.port)));
  }
  if (base !== Header.network) return undefined;
  const offsets = OFFSETS[flow.family];
  for (const end of ["source", "destination"] as const) {
    const prefix = flow[end];
    if (prefix) header.put(offsets[end], Bits.of(bytesOf(prefix), prefix.length));
  }
  return header.put(offsets.protocol, Bits.of(Uint8Array.of(flow.protocol)));
}

export function metaOf({ family, protocol, from, to }: Flow, key: number): Bits | undefined {
  const link = key === Meta.iif || key === Meta.iifname ? from : to;
  switch (key) {
    case Meta.protocol:
      return Bits.of(portBytes(family === 4 ? 0x0800 : 0x86dd));
    case Meta.nfproto:
      return Bits.of(Uint8Array.of(TableFamily[family]));
    case Meta.l4proto:
      return Bits.of(Uint8Array.of(protocol));
    case Meta.iif:
    case Meta.oif:
      return link?.index === undefined ? undefined : Bits.of(u32(link.index));
    case Meta.iifname:
    case Meta.oifname:
      return link?.name === undefined ? undefined : Bits.of(paddedName(link.name));
  }
}

export function trackingOf({ state }: Flow, key: number): Bits | undefined {
  if (key === CtKey.state) return Bits.of(u32(state));
  return key === CtKey.status ? Bits.between(u32(0), u32(~TRANSLATED)) : undefined;
}
