/** The fast sockets: batched system calls through libc, with UDP GSO and GRO. */

import type { Packet } from "../../../host/data-plane.ts";
import type { Stream } from "../../../host/host.ts";
import { type Address, type Family, ofFamily, putAddress } from "../../../wire/address.ts";
import { DATA_HEADER, putDataHeader } from "../../../wire/data-header.ts";
import { MAX_PACKET, tosAt, ttlAt } from "../../../wire/ip.ts";
import { Arena } from "../../linux/arena.ts";
import { errnoText } from "../../linux/libc.ts";
import { Poller } from "../../linux/poller.ts";
import {
  bind,
  IpOption,
  localPort,
  newUdpSocket,
  Option,
  queryInterface,
  setOption,
} from "../../linux/socket-calls.ts";
import type { RealClock } from "../../real-clock.ts";
import {
  ETHERNET_MTU,
  interfaceOf,
  linger,
  type Network,
  type NetworkOptions,
  type Receiver,
} from "../network.ts";
import { GsoPolicy } from "./gso-policy.ts";
import { NativeTcp } from "./native-tcp.ts";
import { type DatagramHandler, ReceiveBatch } from "./receive-batch.ts";
import { SendBatch } from "./send-batch.ts";

/** `loadLibc` must have succeeded. */
export class BatchedNetwork implements Network {
  readonly kind = "batched";
  readonly arena: Arena = new Arena();
  readonly poller: Poller;
  mtu: number = MAX_PACKET;
  controlPort: number;

  readonly #options: NetworkOptions;
  readonly #receiver: Receiver;
  readonly #tcp: NativeTcp;
  readonly #in: ReceiveBatch;
  readonly #out: SendBatch;
  readonly #gso: GsoPolicy;
  readonly #control: Record<Family, number> = { 4: -1, 6: -1 };
  /** A flow's hash picks its socket, and so its source port (RFC 9300 section 12). */
  readonly #senders: Record<Family, number[]> = { 4: [], 6: [] };

  private constructor(clock: RealClock, options: NetworkOptions, receiver: Receiver) {
    this.#options = options;
    this.#receiver = receiver;
    this.controlPort = options.controlPort;
    this.poller = new Poller(clock);
    this.#tcp = new NativeTcp(this.poller, clock, options);
    this.#gso = new GsoPolicy(options.gso);
    this.#in = new ReceiveBatch(this.arena);
    this.#out = new SendBatch(this.arena, this.poller, (to, why) => receiver.sendFailed(to, why));
  }

  /** `receiver` hears nothing before the next turn of the event loop. */
  static async open(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
  ): Promise<BatchedNetwork> {
    const network = new BatchedNetwork(clock, options, receiver);
    try {
      network.#tcp.checkAuth();
      for (const rloc of options.rlocs) network.#openOn(rloc);
    } catch (error) {
      await network.close();
      throw error;
    }
    return network;
  }

  send(message: Uint8Array, to: Address, port: number): void {
    const fd = this.#control[to.family];
    const at = this.#out.add(fd, to, port, message.length);
    this.arena.bytes.set(message, at);
  }

  encapsulate({ bytes, ip, length, instance, flow }: Packet, to: Address, nonce: number): void {
    const senders = to.family === 4 ? this.#senders[4] : this.#senders[6];
    const fd = senders[flow % senders.length];
    const ttl = ttlAt(bytes, ip) || 1;
    const at = this.#out.add(
      fd,
      to,
      this.#options.dataPort!,
      DATA_HEADER + length,
      ttl,
      tosAt(bytes, ip),
      this.#gso.allows(to),
    );
    putDataHeader(this.arena.bytes, at, instance, nonce);
    this.arena.put(at + DATA_HEADER, bytes, ip, ip + length);
  }

  connect(to: Address, port: number): Stream {
    return this.#tcp.connect(to, port);
  }

  async close(): Promise<void> {
    const { closing } = this.#tcp;
    await linger(() => closing.size > 0);
    for (const stream of closing) stream.abort();
    await this.poller.close();
  }

  #openOn(rloc: Address): void {
    const { dataPort, groups, listen } = this.#options;
    const control = this.#control[rloc.family] = newUdpSocket(rloc.family);
    bind(control, "UDP", rloc, this.controlPort);
    this.controlPort = localPort(control);
    this.#watch(control, this.#takeControl);
    const name = interfaceOf(rloc);
    this.mtu = Math.min(this.mtu, name ? queryInterface(name, "mtu") : ETHERNET_MTU);
    if (listen) this.#tcp.listen(rloc, this.controlPort, (each) => this.#receiver.accepted(each));
    const group = ofFamily(groups, rloc.family);
    if (group) this.#join(group, rloc, name ? queryInterface(name, "index") : 0);
    if (dataPort !== undefined) this.#openData(rloc, dataPort);
  }

  #openData(rloc: Address, port: number): void {
    const { family } = rloc;
    const fd = newUdpSocket(family);
    setOption(fd, IpOption[family].receiveTtl, 1);
    setOption(fd, IpOption[family].receiveTos, 1);
    setOption(fd, Option.gro, 1);
    if (!setOption(fd, Option.segment, 0)) this.#gso.mode = false;
    bind(fd, "UDP", rloc, port);
    const { bytes } = this.arena;
    const receiver = this.#receiver;
    this.#watch(
      fd,
      (at, end, from, sourcePort, ttl, tos) => {
        if (sourcePort !== port) this.#gso.noteHashedPort(from);
        receiver.data(bytes, at, end, from, ttl, tos);
      },
    );
    while (this.#senders[family].length < this.#options.sourcePorts) {
      const sender = newUdpSocket(family);
      setOption(sender, Option.receiveBuffer, 0);
      bind(sender, "UDP", rloc, 0);
      this.poller.add(sender, () => {}, 0);
      this.#senders[family].push(sender);
    }
  }

  /** A socket bound to the RLOC hears no group, so the group gets its own, on that interface only. */
  #join(group: Address, rloc: Address, index: number): void {
    const options = IpOption[group.family];
    // `struct ip_mreqn` or `struct ipv6_mreq`
    const request = new Uint8Array(group.family === 4 ? 12 : 20);
    const afterGroup = putAddress(request, 0, group);
    if (group.family === 4) putAddress(request, afterGroup, rloc);
    new DataView(request.buffer).setInt32(request.length - 4, index, true);

    const control = this.#control[group.family];
    setOption(control, options.multicastInterface, group.family === 4 ? request : index);
    setOption(control, options.multicastTtl, this.#options.multicastTtl);
    const fd = newUdpSocket(group.family);
    setOption(fd, Option.reuseAddress, 1);
    setOption(fd, options.allGroups, 0);
    bind(fd, "UDP", group, this.controlPort, index);
    if (!setOption(fd, options.join, request)) {
      this.#receiver.warn(`cannot join ${group}: ${errnoText()}; list the peers in peers.static`);
    }
    this.#watch(fd, (start, end, from, port, ttl, tos) => {
      this.#receiver.heardGroup(from);
      this.#takeControl(start, end, from, port, ttl, tos);
    });
  }

  readonly #takeControl: DatagramHandler = (start, end, from, port) => {
    this.#receiver.control(this.arena.bytes.subarray(start, end), from, port);
  };

  #watch(fd: number, handler: DatagramHandler): void {
    this.poller.add(fd, () => void this.#in.read(fd, handler));
  }
}
