/** The fast sockets: batched system calls through libc, with UDP GSO and GRO. */

import type { Packet } from "../../../host/data-plane.ts";
import type { Stream } from "../../../host/host.ts";
import {
  type Address,
  type AddressKey,
  isAmong,
  isMulticast,
  ofFamily,
} from "../../../wire/address.ts";
import { Arena } from "../../linux/arena.ts";
import { Descriptors } from "../../linux/descriptors.ts";
import { Poller } from "../../linux/poller.ts";
import {
  IpOption,
  localPort,
  LOOPBACK_INDEX,
  Option,
  setOption,
} from "../../linux/socket-calls.ts";
import type { RealClock } from "../../real-clock.ts";
import { bindError, SystemError } from "../../system-error.ts";
import {
  isAlone,
  linger,
  type Network,
  type NetworkOptions,
  type Receiver,
  type RoutingContext,
} from "../network.ts";
import { KernelUplinks } from "../uplinks/kernel-uplinks.ts";
import type { Path } from "../uplinks/paths.ts";
import { isAssigned } from "../uplinks/presence.ts";
import type { RlocSet } from "../uplinks/rloc-set.ts";
import { ErrorQueue } from "./error-queue.ts";
import { GroupMember } from "./group-member.ts";
import { GsoPolicy } from "./gso-policy.ts";
import { NativeTcp } from "./native-tcp.ts";
import { type DatagramHandler, ReceiveBatch } from "./receive-batch.ts";
import { SendBatch } from "./send-batch.ts";
import { TunnelSender } from "./tunnel-sender.ts";
import { udpName, UdpSockets } from "./udp-sockets.ts";

/** A control message of up to this size fits every path. */
const ALWAYS_FITS = 548;

/** Control messages cost more than packets, so fewer bursts of them are read at once. */
const CONTROL_STEP = 8;

/**
 * Whether the previous daemon has used one of the RLOCs, which shows that `rloc` is not mistyped.
 */
export function inheritsRloc(
  { rlocs, controlPort }: NetworkOptions,
  inherited?: Descriptors,
): boolean {
  return rlocs.some((rloc) => inherited?.unclaimed.includes(udpName(rloc, controlPort)));
}

/** `loadLibc` must have succeeded. */
export class BatchedNetwork implements Network {
  readonly kind = "batched";
  readonly arena: Arena = new Arena();
  readonly poller: Poller;
  readonly tcp: NativeTcp;
  readonly descriptors: Descriptors;
  readonly uplinks: KernelUplinks;
  readonly rlocs: RlocSet;
  readonly udp: UdpSockets;
  readonly groups: GroupMember[] = [];
  controlPort: number;

  readonly #options: NetworkOptions;
  readonly #receiver: Receiver;
  readonly #in: ReceiveBatch;
  readonly #out: SendBatch;
  readonly #tunnels: TunnelSender;
  readonly #errors: ErrorQueue;
  /** By RLOC or service address. */
  readonly #control = new Map<AddressKey, number>();
  /** The sender of the control messages that are being read, if GRO has joined them. */
  #joinedFrom: Address | undefined;
  /** Steps that wait for `start`, as they would disturb a previous daemon that still runs. */
  readonly #atStart: (() => void)[] = [];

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
    this.uplinks = new KernelUplinks(clock, options);
    this.rlocs = this.uplinks.rlocs;
    this.poller = new Poller(clock);
    this.udp = new UdpSockets(descriptors, options);
    this.tcp = new NativeTcp(this.poller, clock, options, this.uplinks);
    this.#in = new ReceiveBatch(this.arena, this.poller);
    this.#errors = new ErrorQueue(this.arena);
    this.#out = new SendBatch(this.arena, this.poller, (to, why) => receiver.sendFailed(to, why));
    const gso = new GsoPolicy(clock, options.gso);
    const { paths } = this.uplinks;
    this.#tunnels = new TunnelSender(this.arena, this.#out, paths, gso, options.dataPort ?? 0);
  }

  /**
   * `receiver` is not called before the next turn of the event loop. With `inherited` descriptors,
   * it is not called before `start`.
   */
  static async open(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
    inherited?: Descriptors,
  ): Promise<BatchedNetwork> {
    const { rlocs, controlPort } = options;
    if (!inheritsRloc(options, inherited) && !rlocs.some(isAssigned)) {
      throw bindError("UDP", rlocs[0], controlPort, "EADDRNOTAVAIL");
    }
    const network = new BatchedNetwork(clock, options, receiver, inherited ?? new Descriptors());
    network.poller.pause(true);
    try {
      network.tcp.checkAuth();
      network.review({ referenceDestinations: [], locators: [], silent: [] });
      network.#openAll();
      if (inherited) network.poller.batching.enable();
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
    for (const group of this.groups) group.review();
    this.poller.pause(false);
  }

  review(context: RoutingContext): void {
    const { serviceAddresses } = this.#options;
    // A decapsulation filter knows a site by its locators.
    this.#tunnels.sources = serviceAddresses.filter((each) => isAmong(context.locators, each));
    try {
      this.uplinks.review(context);
    } catch (error) {
      // Without netlink, the last snapshot of the links stays in force.
      if (error instanceof SystemError) return;
      throw error;
    }
    if (this.poller.paused) return;
    for (const group of this.groups) group.review();
    this.tcp.review();
  }

  hasAddress(address: Address): boolean {
    return this.uplinks.snapshot?.addresses.some((each) => each.address.equals(address)) === true;
  }

  sourceFor(to: Address): Address {
    return this.#controlPath(to).source;
  }

  pathTo(to: Address): Path {
    return this.uplinks.paths.to(to);
  }

  knownPath(to: Address): Path | undefined {
    return this.uplinks.paths.known(to);
  }

  send(message: Uint8Array, to: Address, port: number, from?: Address): void {
    const own = from?.family === to.family && this.#control.has(from.key) ? from : undefined;
    const isService = own && isAmong(this.#options.serviceAddresses, own);
    const path = isService ? undefined : this.#controlPath(to, own);
    // Look the path up now, so that a repeat of the message can be cut to the path's MTU.
    if (message.length > ALWAYS_FITS && !isMulticast(to)) this.pathTo(to);
    // The group has no link to send through, and `status` says why.
    if (isMulticast(to) && path?.link === 0) return;
    const fd = this.#control.get((path?.source ?? own!).key)!;
    const source = path?.link ? path.source : undefined;
    // Answers to a burst that came joined may be joined too.
    const joins = message.length <= ALWAYS_FITS && this.#joinedFrom?.equals(to) === true;
    const link = path?.link ?? 0;
    const at = this.#out.add(fd, to, port, message.length, source, link, joins);
    this.arena.bytes.set(message, at);
  }

  encapsulate(packet: Packet, to: Address, nonce: number): void {
    this.#tunnels.encapsulate(packet, to, nonce);
  }

  noteAgent(rloc: Address, lifetime: number): void {
    this.#tunnels.gso.noteAgent(rloc, lifetime);
  }

  serviceSource({ family }: Address): Address | undefined {
    const source = ofFamily(this.#tunnels.sources, family);
    return source && isAssigned(source) ? source : undefined;
  }

  connect(to: Address, port: number): Stream {
    return this.tcp.connect(to, port);
  }

  /** Waits a moment for the connections that are closing. */
  async finish(): Promise<void> {
    const { closing } = this.tcp;
    await linger(() => closing.size > 0);
    for (const stream of closing) stream.abort();
  }

  async close(): Promise<void> {
    await this.finish();
    await this.poller.close();
  }

  /** The path from the RLOC `from`, or from the best RLOC if `from` is not up. */
  #controlPath(to: Address, from?: Address): Pick<Path, "source" | "link"> {
    const { paths } = this.uplinks;
    const usual = paths.usual(to.family);
    if (isMulticast(to)) {
      return this.groups.find(({ group }) => group.equals(to))?.path ??
        { source: usual.source, link: 0 };
    }
    // With one RLOC there is no choice, which saves a Map-Server a lookup for each of its clients.
    if (usual.link === 0 && isAlone(this.#options.rlocs, usual.source)) return usual;
    const rloc = from && this.rlocs.get(from);
    return rloc?.condition === "up" ? paths.from(rloc, to) : paths.to(to);
  }

  #openAll(): void {
    const { rlocs, serviceAddresses, groups, dataPort } = this.#options;
    for (const rloc of rlocs) this.#serveOn(rloc, isAlone(rlocs, rloc) ? undefined : rloc);
    for (const address of serviceAddresses) this.#serveOn(address, address);
    for (const rloc of rlocs.filter((each) => each === ofFamily(rlocs, each.family))) {
      const group = ofFamily(groups, rloc.family);
      if (group) this.#openGroup(group);
      if (dataPort !== undefined) this.#openSenders(rloc);
    }
  }

  /** `asked` is passed to `Receiver.control` as the address that a message came to. */
  #serveOn(address: Address, asked: Address | undefined): void {
    const { dataPort, listen, groups, multicastTtl } = this.#options;
    const receiver = this.#receiver;
    const { bytes } = this.arena;
    const control = this.udp.control(address, this.controlPort);
    this.#control.set(address.key, control);
    this.controlPort = localPort(control);
    const { gso } = this.#tunnels;
    if (!setOption(control, Option.segment, 0)) gso.mode = false;
    this.#watch(control, (start, end, from, port) => {
      this.#joinedFrom = this.#in.joined && gso.mode !== false ? from : undefined;
      receiver.control(bytes.subarray(start, end), from, port, asked);
      this.#joinedFrom = undefined;
    }, CONTROL_STEP);
    if (ofFamily(groups, address.family)) {
      this.#atStart.push(() =>
        setOption(control, IpOption[address.family].multicastTtl, multicastTtl)
      );
    }
    const accepted = (stream: Stream): void => receiver.accepted(stream);
    const later = listen && this.tcp.listen(this.descriptors, address, this.controlPort, accepted);
    if (later) this.#atStart.push(later);
    if (dataPort === undefined) return;
    const data = this.udp.data(address, dataPort);
    this.#tunnels.dataSockets.set(address.key, data);
    this.#watch(data, (at, end, from, sourcePort, ttl, tos) => {
      gso.note(from, sourcePort, dataPort);
      receiver.data(bytes, at, end, from, ttl, tos);
    });
  }

  #openSenders(rloc: Address): void {
    const senders = this.#tunnels.senders[rloc.family];
    const tooBig = this.uplinks.paths.tooBig.bind(this.uplinks.paths);
    const open = (label: string, refused: (to: Address) => void): number => {
      const fd = this.udp.sender(rloc, label);
      this.#untieAtStart(fd);
      this.poller.add(fd, () => {
        this.#errors.read(fd, refused, tooBig);
        // Discard any datagrams, since ICMP errors share the receive buffer with them.
        this.#in.read(fd, () => {});
      });
      return fd;
    };
    senders.shared = this.udp.isShared(rloc.family);
    // These names are keys of the supervisor's store, and must stay the same in every release.
    while (senders.flows.length < this.#options.sourcePorts) {
      senders.flows.push(open(`flow ${senders.flows.length}`, () => {}));
    }
    senders.toPeers = open("to peers", (to) => this.#receiver.refused(to));
  }

  #openGroup(group: Address): void {
    const { uplinks } = this;
    const wanted = this.#options.groupInterface;
    const link = wanted === undefined
      ? uplinks.groupLinkOf(this.rlocs.sources(group.family)[0])
      : uplinks.snapshot?.named(wanted);
    const fd = this.udp.group(group, this.controlPort, link?.index ?? LOOPBACK_INDEX);
    this.groups.push(new GroupMember(fd, group, uplinks, wanted));
    this.poller.add(fd, () =>
      this.#in.read(fd, (start, end, from, port) => {
        this.#receiver.heardGroup(from);
        this.#receiver.control(this.arena.bytes.subarray(start, end), from, port);
      }));
  }

  #watch(fd: number, handler: DatagramHandler, step?: number): void {
    this.#untieAtStart(fd);
    this.poller.add(fd, () => this.#in.read(fd, handler, step));
  }

  /**
   * The previous daemon may have died during a send for which it had bound the socket to a link.
   */
  #untieAtStart(fd: number): void {
    this.#atStart.push(() => setOption(fd, Option.boundLink, 0));
  }
}
