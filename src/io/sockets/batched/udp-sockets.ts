/** Opens the UDP sockets, or takes them over, and sets their options. */

import { Address, type Family, isAmong } from "../../../wire/address.ts";
import { endpoint } from "../../../wire/text.ts";
import type { Descriptors } from "../../linux/descriptors.ts";
import {
  bind,
  getOption,
  IpOption,
  MtuDiscovery,
  newUdpSocket,
  Option,
  setOption,
  SOCKET_BUFFER,
} from "../../linux/socket-calls.ts";
import type { NetworkOptions } from "../network.ts";

/** Room for a burst of ICMP errors, which is all that a sender receives. */
const SENDER_BUFFER = 16 << 10;

/**
 * The name under which the supervisor keeps a socket. `label` tells apart those with no fixed port.
 */
export function udpName(address: Address, port: number, label = ""): string {
  return `udp ${endpoint(address, port)} ${label}`;
}

export class UdpSockets {
  /** The least that the kernel has granted of each buffer. */
  readonly buffers = { asked: SOCKET_BUFFER, receive: SOCKET_BUFFER, send: SOCKET_BUFFER };
  readonly #descriptors: Descriptors;
  readonly #options: NetworkOptions;

  constructor(descriptors: Descriptors, options: NetworkOptions) {
    this.#descriptors = descriptors;
    this.#options = options;
  }

  control(address: Address, port: number): number {
    const fd = this.#open(address, port);
    setOption(fd, Option.gro, 1);
    // The kernel reports twice what it has granted.
    const { buffers } = this;
    buffers.receive = Math.min(buffers.receive, getOption(fd, Option.receiveBuffer) / 2);
    buffers.send = Math.min(buffers.send, getOption(fd, Option.sendBuffer) / 2);
    return fd;
  }

  /** The data socket, which also sends the few packets that must be fragmented. */
  data(address: Address, port: number): number {
    const { family } = address;
    const fd = this.#open(address, port);
    setOption(fd, IpOption[family].receiveTtl, 1);
    setOption(fd, IpOption[family].receiveTos, 1);
    setOption(fd, Option.gro, 1);
    // RFC 9300 section 5.3. Over IPv6 the kernel would drop such packets.
    if (family === 6) setOption(fd, Option.acceptZeroChecksum, 1);
    else setOption(fd, Option.mtuDiscovery, MtuDiscovery.fragment);
    return fd;
  }

  /** Whether the senders of `family` have no address of their own, and need one with each packet. */
  isShared(family: Family): boolean {
    const { rlocs, serviceAddresses } = this.#options;
    return [...rlocs, ...serviceAddresses].filter((each) => each.family === family).length > 1;
  }

  /**
   * A socket that sends data packets in the family of `rloc`. The kernel finds the socket for an
   * ICMP error by the packet's source, so a socket that sends from several addresses is bound to
   * none.
   */
  sender(rloc: Address, label: string): number {
    const { family } = rloc;
    const fd = this.#open(this.isShared(family) ? Address.of(family, 0) : rloc, 0, label);
    setOption(fd, Option.receiveBuffer, SENDER_BUFFER);
    setOption(fd, IpOption[family].receiveErrors, 1);
    // Otherwise one forged ICMP error would have the kernel cut every packet to 552 bytes.
    if (family === 4) setOption(fd, Option.mtuDiscovery, MtuDiscovery.ownJudgement);
    return fd;
  }

  /** A group needs a socket of its own. `link` matters only for a group of link scope. */
  group(group: Address, port: number, link: number): number {
    return this.#descriptors.claim(udpName(group, port), () => {
      const fd = newUdpSocket(group.family);
      setOption(fd, Option.reuseAddress, 1);
      setOption(fd, IpOption[group.family].allGroups, 0);
      bind(fd, "UDP", group, port, link);
      return fd;
    });
  }

  /**
   * Binds even if the machine lacks the address so far, so that no socket has to be opened later.
   */
  #open(address: Address, port: number, label = ""): number {
    return this.#descriptors.claim(udpName(address, port, label), () => {
      const fd = newUdpSocket(address.family);
      setOption(fd, Option.freeBind, 1);
      bind(fd, "UDP", address, port);
      // With IP_FREEBIND still set, IPv6 would also send from an address that the machine lacks.
      if (!isAmong(this.#options.serviceAddresses, address)) setOption(fd, Option.freeBind, 0);
      return fd;
    });
  }
}
