/**
 * Lets a packet arrive on any link, as the firewall, NAT and the routing rules see it. It is written
 * to a TUN device of its own, whose ingress filter redirects all that comes (tc-mirred(8)). The
 * device is made when it is first needed, and vanishes with the process.
 */

import { failedCall, SystemError } from "../../system-error.ts";
import { checked, cString, errnoName, libc } from "../libc.ts";
import { changeLink } from "../netlink/links.ts";
import { attribute, CREATE, netlink, u32 } from "../netlink/netlink.ts";
import { deviceIndex, openUnattached, setDevice } from "../tun/attachment.ts";

/** The kernel picks the number. */
const NAME = "lispin%d";

/** IFF_TUN and IFF_NO_PI */
const DEVICE_FLAGS = 0x1001;

/** With this the device has no IPv6, and so sends nothing. It does not limit what is written. */
const SMALLEST_MTU = 68;

const TrafficRequest = { newQueue: 36, newFilter: 44, deleteFilter: 45 } as const;
const Attribute = { kind: 1, options: 2 } as const;
const U32 = { selector: 5, actions: 7, terminal: 1 } as const;
const Mirred = { parameters: 2, stolen: 4, toIngress: 3 } as const;
const Ingress = { handle: 0xffff0000, parent: 0xfffffff1 } as const;

/** Priority 1, and ETH_P_ALL in network order. */
const EVERY_PACKET = 1 << 16 | 0x0300;

export class SideDoor {
  #fd = -1;
  #index = 0;
  /** Where the filter redirects to. */
  #link = 0;

  /** The kernel has dealt with the packet by the time this returns. Throws a `SystemError`. */
  enter(packet: Uint8Array, link: number): void {
    // Somebody may have deleted the device, or set it down.
    if (this.#fd >= 0 && this.#write(packet, link)) return;
    this.close();
    this.#open();
    if (!this.#write(packet, link)) throw new SystemError("the kernel refuses the ingress filter");
  }

  close(): void {
    if (this.#fd >= 0) libc.close(this.#fd);
    this.#fd = -1;
    this.#link = 0;
  }

  #open(): void {
    const action = "create a second TUN device";
    const fd = this.#fd = checked(openUnattached(), action);
    checked(-setDevice(fd, NAME, DEVICE_FLAGS), action);
    const index = this.#index = deviceIndex(fd);
    const error = changeLink(index, { up: true, mtu: SMALLEST_MTU }) || netlink(
      TrafficRequest.newQueue,
      CREATE,
      ...[0, index, Ingress.handle, Ingress.parent, 0].map(u32),
      attribute(Attribute.kind, cString("ingress")),
    );
    if (error) throw failedCall("add an ingress queue", errnoName(error));
  }

  #write(packet: Uint8Array, link: number): boolean {
    if (link !== this.#link) this.#link = this.#redirect(link) ? link : 0;
    return link === this.#link && libc.write(this.#fd, packet, packet.length) >= 0;
  }

  #redirect(link: number): boolean {
    const header = [0, this.#index, 0, Ingress.handle, EVERY_PACKET].map(u32);
    const action = attribute(
      1,
      attribute(Attribute.kind, cString("mirred")),
      attribute(
        Attribute.options,
        attribute(
          Mirred.parameters,
          ...[0, 0, Mirred.stolen, 0, 0, Mirred.toIngress, link].map(u32),
        ),
      ),
    );
    netlink(TrafficRequest.deleteFilter, 0, ...header);
    return netlink(
      TrafficRequest.newFilter,
      CREATE,
      ...header,
      attribute(Attribute.kind, cString("u32")),
      attribute(
        Attribute.options,
        // A selector without keys matches everything.
        attribute(U32.selector, ...[U32.terminal, 0, 0, 0].map(u32)),
        attribute(U32.actions, action),
      ),
    ) === 0;
  }
}
