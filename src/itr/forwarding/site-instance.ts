/** A packet from the shared TUN device names no instance, so its addresses tell. */

import type { DataPlane } from "../../host/data-plane.ts";
import { putAddress } from "../../wire/address.ts";
import { ICMP_HEADER, isIcmpError } from "../../wire/icmp.ts";
import {
  destinationOffset,
  familyAt,
  headerLength,
  setPacketLength,
  sourceOffset,
} from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";

export class SiteInstance {
  readonly #context: BaseContext;
  readonly #plane: DataPlane;
  readonly #host = new Prefix(0, 4, 32);

  constructor(context: BaseContext, plane: DataPlane) {
    this.#context = context;
    this.#plane = plane;
  }

  /** The instance of the packet's source, if that is an EID of the site. */
  ofSource(bytes: Uint8Array, ip: number): number | undefined {
    return this.#match(bytes, ip, sourceOffset(bytes, ip));
  }

  /**
   * The instance of a packet that the router sends from an address outside the site. An ICMP error
   * belongs to the host that the quoted packet was for.
   */
  ofOwnPacket(bytes: Uint8Array, ip: number): number | undefined {
    const { site, siteInstances, tenants } = this.#context.settings;
    const [first] = siteInstances.difference(tenants);
    if (isIcmpError(bytes, ip)) {
      const quoted = ip + headerLength(bytes, ip) + ICMP_HEADER;
      return this.#match(bytes, quoted, destinationOffset(bytes, quoted)) ?? first;
    }
    const address = this.#plane.addressInSite?.(first, familyAt(bytes, ip));
    return address ? site.match(Prefix.of(address)) : first;
  }

  /**
   * Another source is in instance 0, unless that is a tenant's. The kernel may have routed an ICMP
   * error before its destination was known to be LISP. It then gets the router's EID as its source.
   */
  of(bytes: Uint8Array, ip: number, length: number): number | undefined {
    const instance = this.ofSource(bytes, ip);
    if (instance !== undefined) return instance;
    const isOwnError = isIcmpError(bytes, ip) && this.#plane.isRouterAddress?.(this.#host);
    const own = isOwnError ? this.ofOwnPacket(bytes, ip) : undefined;
    if (own === undefined) return this.#context.settings.tenants.has(0) ? undefined : 0;
    const source = familyAt(bytes, ip) === 4 && this.#plane.addressInSite?.(own, 4);
    if (source) {
      putAddress(bytes, sourceOffset(bytes, ip), source);
      setPacketLength(bytes, ip, length);
    }
    return own;
  }

  #match(bytes: Uint8Array, ip: number, at: number): number | undefined {
    return this.#context.settings.site.match(this.#host.load(0, familyAt(bytes, ip), bytes, at));
  }
}
