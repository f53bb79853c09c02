/** The fast sockets: batched system calls through libc, with UDP GSO and GRO. */

import type { Packet } from "../../../host/data-plane.ts";
import type { Stream } from "../../../host/host.ts";
import {
  type Address,
  type AddressKey,
  type Family,
  isAmong,
  ofFamily,
  putAddress,
} from "../../../wire/address.ts";
import { DATA_HEADER, NO_NONCE, putDataHeader } from "../../../wire/data-header.ts";
import { MAX_PACKET, tosAt, ttlAt } from "../../../wire/ip.ts";
import { endpoint } from "../../../wire/text.ts";
import { Arena } from "../../linux/arena.ts";
import { Descriptors } from "../../linux/descriptors.ts";
import { Errno, errno, errnoText } from "../../linux/libc.ts";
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
import { ErrorQueue } from "./error-queue.ts";
import { GsoPolicy } from "./gso-policy.ts";
import { NativeTcp } from "./native-tcp.ts";
import { type DatagramHandler, ReceiveBatch } from "./receive-batch.ts";
import { SendBatch } from "./send-batch.ts";

/** `loadLibc` must have succeeded. */
export class BatchedNetwork implements Network {
  readonly kind = "batched";
  readonly arena: Arena = new Arena();
  readonly poller: Poller;
  readonly tcp: NativeTcp;
  readonly descriptors: Descriptors;
  mtu: number = MAX_PACKET;
  controlPort: number;

  readonly #options: NetworkOptions;
  readonly #receiver: Receiver;
  readonly #in: ReceiveBatch;
  readonly #out: SendBatch;
  readonly #gso: GsoPolicy;
  readonly #control: Record<Family, number> = { 4: -1, 6: -1 };
  readonly #errors: ErrorQueue;
  /** The control sockets of the service addresses. */
  readonly #services = new Map<AddressKey, number>();
  /** For all that has a nonce. */
  readonly #toPeers: Record<Family, number> = { 4: -1, 6: -1 };
  #sources: readonly Address[] = [];
  /** What would disturb a predecessor that still runs. */
  readonly #atStart: (() => void)[] = [];
  /** A flow's hash picks its socket, and so its source port (RFC 9300 section 12). */
  readonly #senders: Record<Family, number[]> = { 4: [], 6: [] };

  private constructor(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
    descriptors: Descriptors,
  ) {
    this.descriptors = descriptors;
    this.#options = options;
    this.#receiver = receiver;
    this.controlPort = options.controlPort;
    this.poller = new Poller(clock);
    this.tcp = new NativeTcp(this.poller, clock, options);
    this.#gso = new GsoPolicy(options.gso);
    this.#in = new ReceiveBatch(this.arena, this.poller);
    this.#errors = new ErrorQueue(this.arena);
    this.#out = new SendBatch(this.arena, this.poller, (to, why) => receiver.sendFailed(to, why));
  }

  /** `receiver` hears nothing before the next turn of the event loop; with `held`, before `start`. */
  static async open(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
    held?: Descriptors,
  ): Promise<BatchedNetwork> {
    const network = new BatchedNetwork(clock, options, receiver, held ?? new Descriptors());
    network.poller.pause(true);
    try {
      network.tcp.checkAuth();
      for (const rloc of options.rlocs) network.#openOn(rloc);
      for (const address of options.serviceAddresses) network.#serveOn(address);
      if (held) network.poller.batching.enable();
      else network.start();
    } catch (error) {
      await network.close();
      throw error;
    }
    return network;
  }

  /** Begins to read, or goes on after a pause of the poller. */
  start(): void {
    for (const task of this.#atStart.splice(0)) task();
    this.poller.pause(false);
  }

  /** Packets to locators come from these service addresses, while the machine has them. */
  encapsulateFrom(addresses: readonly Address[]): void {
    this.#sources = addresses;
  }

  send(message: Uint8Array, to: Address, port: number, from?: Address): void {
    const fd = (from?.family === to.family ? this.#services.get(from.key) : undefined) ??
      this.#control[to.family];
    const at = this.#out.add(fd, to, port, message.length);
    this.arena.bytes.set(message, at);
  }

  encapsulate({ bytes, ip, length, instance, flow }: Packet, to: Address, nonce: number): void {
    const senders = to.family === 4 ? this.#senders[4] : this.#senders[6];
    const toPeer = nonce !== NO_NONCE;
    const fd = toPeer ? this.#toPeers[to.family] : senders[flow % senders.length];
    const ttl = ttlAt(bytes, ip) || 1;
    const at = this.#out.add(
      fd,
      to,
      this.#options.dataPort!,
      DATA_HEADER + length,
      ttl,
      tosAt(bytes, ip),
      this.#gso.allows(to),
      toPeer || this.#sources.length === 0 ? undefined : ofFamily(this.#sources, to.family),
    );
    putDataHeader(this.arena.bytes, at, instance, nonce);
    this.arena.put(at + DATA_HEADER, bytes, ip, ip + length);
  }

  connect(to: Address, port: number): Stream {
    return this.tcp.connect(to, port);
  }

  async close(): Promise<void> {
    const { closing } = this.tcp;
    await linger(() => closing.size > 0);
    for (const stream of closing) stream.abort();
    await this.poller.close();
  }

  #openOn(rloc: Address): void {
    const { dataPort, groups } = this.#options;
    const control = this.#control[rloc.family] = this.#udp(rloc, this.controlPort);
    this.controlPort = localPort(control);
    this.#watch(control, this.#takeControl);
    const name = interfaceOf(rloc);
    this.mtu = Math.min(this.mtu, name ? queryInterface(name, "mtu") : ETHERNET_MTU);
    this.#listen(rloc);
    const group = ofFamily(groups, rloc.family);
    if (group) this.#join(group, rloc, name ? queryInterface(name, "index") : 0);
    if (dataPort === undefined) return;
    this.#openData(rloc, dataPort);
    this.#openSenders(rloc);
  }

  #serveOn(address: Address): void {
    const { dataPort } = this.#options;
    const control = this.#udp(address, this.controlPort);
    this.#services.set(address.key, control);
    this.#watch(control, (start, end, from, port) => {
      this.#receiver.control(this.arena.bytes.subarray(start, end), from, port, address);
    });
    this.#listen(address);
    if (dataPort !== undefined) this.#openData(address, dataPort);
  }

  /** `label` tells the sockets apart that leave their port to the system. */
  #udp(address: Address, port: number, label = ""): number {
    return this.descriptors.claim(`udp ${endpoint(address, port)} ${label}`, () => {
      const fd = newUdpSocket(address.family);
      if (isAmong(this.#options.serviceAddresses, address)) setOption(fd, Option.freeBind, 1);
      bind(fd, "UDP", address, port);
      return fd;
    });
  }

  #listen(address: Address): void {
    if (!this.#options.listen) return;
    const accepted = (stream: Stream): void => this.#receiver.accepted(stream);
    const later = this.tcp.listen(this.descriptors, address, this.controlPort, accepted);
    if (later) this.#atStart.push(later);
  }

  #openData(address: Address, port: number): void {
    const { family } = address;
    const fd = this.#udp(address, port);
    setOption(fd, IpOption[family].receiveTtl, 1);
    setOption(fd, IpOption[family].receiveTos, 1);
    setOption(fd, Option.gro, 1);
    // RFC 9300 section 5.3. Over IPv6 the kernel would drop such packets.
    if (family === 6) setOption(fd, Option.acceptZeroChecksum, 1);
    if (!setOption(fd, Option.segment, 0)) this.#gso.mode = false;
    const { bytes } = this.arena;
    const receiver = this.#receiver;
    this.#watch(
      fd,
      (at, end, from, sourcePort, ttl, tos) => {
        this.#gso.note(from, sourcePort, port);
        receiver.data(bytes, at, end, from, ttl, tos);
      },
    );
  }

  /** A holder keeps these too, so that each flow stays on its path through the network. */
  #openSenders(rloc: Address): void {
    const senders = this.#senders[rloc.family];
    while (senders.length < this.#options.sourcePorts) {
      const sender = this.#udp(rloc, 0, `${senders.length}`);
      setOption(sender, Option.receiveBuffer, 0);
      this.poller.add(sender, () => {}, 0);
      senders.push(sender);
    }
    const fd = this.#toPeers[rloc.family] = this.#udp(rloc, 0, "peers");
    setOption(fd, IpOption[rloc.family].receiveErrors, 1);
    this.poller.add(fd, () => {
      this.#errors.read(fd, (to) => this.#receiver.refused(to));
      // Errors share their room with whatever else is sent here.
      this.#in.read(fd, () => {});
    });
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
    this.#atStart.push(() => {
      setOption(control, options.multicastInterface, group.family === 4 ? request : index);
      setOption(control, options.multicastTtl, this.#options.multicastTtl);
    });
    const fd = this.descriptors.claim(`udp ${endpoint(group, this.controlPort)} ${index}`, () => {
      const fd = newUdpSocket(group.family);
      setOption(fd, Option.reuseAddress, 1);
      setOption(fd, options.allGroups, 0);
      bind(fd, "UDP", group, this.controlPort, index);
      return fd;
    });
    // An inherited socket has joined already.
    if (!setOption(fd, options.join, request) && errno() !== Errno.EADDRINUSE) {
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
    this.poller.add(fd, () => this.#in.read(fd, handler));
  }
}
