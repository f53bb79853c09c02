/** The fall-back sockets, from Deno's Node modules. They neither see nor set the outer TTL and TOS. */

import { createSocket, type RemoteInfo, type Socket as UdpSocket } from "node:dgram";
import { connect } from "node:net";
import { BoundedMap } from "../../../host/bounded-map.ts";
import { type Packet, UNKNOWN_TOS } from "../../../host/data-plane.ts";
import type { Stream } from "../../../host/host.ts";
import { type Address, isAmong, isLoopback, ofFamily } from "../../../wire/address.ts";
import { DATA_HEADER, putDataHeader } from "../../../wire/data-header.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { parseAddress } from "../../../wire/text.ts";
import type { RealClock } from "../../real-clock.ts";
import { bindError, codeOf, fileProblem, SystemError } from "../../system-error.ts";
import {
  ETHERNET_MTU,
  interfaceOf,
  isAlone,
  linger,
  type Network,
  type NetworkOptions,
  type PathMtu,
  type Receiver,
  type RoutingContext,
} from "../network.ts";
import { canBind } from "../uplinks/presence.ts";
import { type Rloc, RlocSet } from "../uplinks/rloc-set.ts";
import { PortableGroup } from "./portable-group.ts";
import { listen, type TcpSocket } from "./portable-listener.ts";
import { PortableStream } from "./portable-stream.ts";
import { acceptZeroChecksums } from "./zero-checksum.ts";

/** Datagrams that the runtime has not yet sent. */
const MAX_UNSENT = 16_384;

/** An RLOC's sockets. They are opened when the machine first has the address. */
interface Sockets {
  control?: UdpSocket;
  data?: UdpSocket;
}

export class PortableNetwork implements Network {
  readonly kind = "portable";
  readonly rlocs: RlocSet;
  readonly groups: PortableGroup[] = [];
  controlPort: number;
  dropsZeroChecksums = false;

  readonly #clock: RealClock;
  readonly #options: NetworkOptions;
  readonly #receiver: Receiver;
  /** One MTU for all paths, since these sockets can ask neither the link nor the route. */
  readonly #path: PathMtu;
  readonly #sockets = new Map<Rloc, Sockets>();
  /** The subnets that the RLOCs had at the start. */
  readonly #subnets = new Map<Rloc, Prefix>();
  /** The machine's addresses at the start, after which the permission to read them is dropped. */
  readonly #ownAddresses = Deno.networkInterfaces().map(({ address }) => parseAddress(address));
  readonly #opened: { close(): void }[] = [];
  readonly #streams = new Set<PortableStream>();
  readonly #addresses = new BoundedMap<string, Address>(4096);
  /** Datagrams that arrive while other sockets are still being opened. */
  #early: (() => void)[] | undefined = [];
  #unsent = 0;

  private constructor(clock: RealClock, options: NetworkOptions, receiver: Receiver) {
    this.#clock = clock;
    this.#options = options;
    this.#receiver = receiver;
    this.controlPort = options.controlPort;
    const mtu = options.rlocs.every(isLoopback) ? MAX_PACKET : ETHERNET_MTU;
    this.#path = { mtu, linkMtu: mtu };
    this.rlocs = new RlocSet(clock, options.rlocs, mtu);
    for (const rloc of this.rlocs.all) {
      const found = interfaceOf(rloc.address);
      rloc.link = found?.name;
      if (found) this.#subnets.set(rloc, Prefix.of(rloc.address, 0, +found.cidr.split("/")[1]));
    }
  }

  /** `receiver` is not called before the next turn of the event loop. */
  static async open(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
  ): Promise<PortableNetwork> {
    const network = new PortableNetwork(clock, options, receiver);
    const { all } = network.rlocs;
    const present = all.filter(({ address }) => canBind(address));
    try {
      // If the machine has no RLOC, opening the first one gives the error.
      for (const rloc of present.length > 0 ? present : all) await network.#openOn(rloc);
      for (const group of options.groups) {
        if (ofFamily(options.rlocs, group.family)) await network.#openGroup(group);
      }
      network.review({ silent: [] });
    } catch (error) {
      await network.close();
      throw error;
    }
    clock.soon(() => {
      const early = network.#early!;
      network.#early = undefined;
      for (const task of early) clock.guard(task);
    });
    return network;
  }

  review({ silent }: Pick<RoutingContext, "silent">): void {
    const { rlocs } = this;
    for (const rloc of rlocs.all) {
      const present = canBind(rloc.address);
      if (present && !this.#sockets.has(rloc)) {
        this.#openOn(rloc).catch((error) => this.#receiver.warn(error.message));
      }
      rloc.condition = present && this.#sockets.get(rloc)!.control ? "up" : "absent";
    }
    rlocs.update(silent);
    for (const group of this.groups) {
      const [rloc] = rlocs.sources(group.group.family);
      group.review(rloc, this.#sockets.get(rloc)?.control, this.#options.multicastTtl);
    }
    for (const stream of [...this.#streams]) {
      const rloc = stream.local && rlocs.get(stream.local);
      const lost = rloc && !rlocs.sources(rloc.address.family).includes(rloc);
      if (lost) stream.fail(`RLOC ${rloc.address} is lost`);
    }
  }

  hasAddress(address: Address): boolean {
    return isAmong(this.#ownAddresses, address);
  }

  sourceFor(to: Address): Address {
    return this.#rlocFor(to).address;
  }

  pathTo(): PathMtu {
    return this.#path;
  }

  knownPath(): PathMtu {
    return this.#path;
  }

  send(message: Uint8Array, to: Address, port: number, from?: Address): void {
    const asked = from?.family === to.family ? this.rlocs.get(from) : undefined;
    const rloc = asked?.condition === "up" ? asked : this.#rlocFor(to);
    this.#send(this.#sockets.get(rloc)?.control, Uint8Array.from(message), to, port);
  }

  encapsulate({ bytes, ip, length, instance }: Packet, to: Address, nonce: number): void {
    const datagram = new Uint8Array(DATA_HEADER + length);
    putDataHeader(datagram, 0, instance, nonce);
    datagram.set(bytes.subarray(ip, ip + length), DATA_HEADER);
    this.#send(this.#sockets.get(this.#rlocFor(to))?.data, datagram, to, this.#options.dataPort!);
  }

  connect(to: Address, port: number): Stream {
    const local = this.sourceFor(to);
    const socket = connect({ host: `${to}`, port, localAddress: `${local}`, allowHalfOpen: true });
    const stream = new PortableStream(
      this.#clock,
      socket,
      to,
      this.#options.keepAlive,
      this.#streams,
    );
    stream.local = local;
    return stream;
  }

  async close(): Promise<void> {
    await linger(() => this.#unsent > 0 || [...this.#streams].some(({ closing }) => closing));
    for (const stream of this.#streams) stream.abort();
    for (const each of this.#opened) each.close();
  }

  #send(socket: UdpSocket | undefined, datagram: Uint8Array, to: Address, port: number): void {
    if (!socket) return this.#receiver.sendFailed(to, `no IPv${to.family} RLOC is there`);
    if (this.#unsent >= MAX_UNSENT) return this.#receiver.sendFailed(to, "the send queue is full");
    if (port === 0) return this.#receiver.sendFailed(to, "port 0");
    this.#unsent++;
    socket.send(datagram, port, `${to}`, (error) => {
      this.#unsent--;
      if (error) this.#receiver.sendFailed(to, fileProblem(error));
    });
  }

  /** The RLOC whose subnet has `to`, or else the first that works. */
  #rlocFor(to: Address): Rloc {
    const sources = this.rlocs.sources(to.family);
    return sources.find((rloc) => this.#subnets.get(rloc)?.holds(to)) ?? sources[0];
  }

  async #openOn(rloc: Rloc): Promise<void> {
    const { dataPort, listen, rlocs } = this.#options;
    const receiver = this.#receiver;
    const { address } = rloc;
    const asked = isAlone(rlocs, address) ? undefined : address;
    const sockets: Sockets = {};
    this.#sockets.set(rloc, sockets);
    const control = await this.#bind(address, this.controlPort, (bytes, from, port) => {
      receiver.control(bytes, from, port, asked);
    });
    this.controlPort = control.address().port;
    if (listen) this.#listen(address);
    if (dataPort !== undefined) {
      sockets.data = await this.#bind(address, dataPort, (bytes, from) => {
        receiver.data(bytes, 0, bytes.length, from, 255, UNKNOWN_TOS);
      });
      this.dropsZeroChecksums ||= address.family === 6 && !acceptZeroChecksums(address, dataPort);
    }
    sockets.control = control;
  }

  async #openGroup(group: Address): Promise<void> {
    try {
      const socket = await this.#bind(group, this.controlPort, (bytes, from, port) => {
        this.#receiver.heardGroup(from);
        this.#receiver.control(bytes, from, port);
      }, true);
      this.groups.push(new PortableGroup(socket, group, this.#options.groupInterface));
    } catch (error) {
      const why = error instanceof SystemError ? error.message : fileProblem(error);
      this.#receiver.warn(`cannot join ${group}: ${why}; list the peers in peers.static`);
    }
  }

  async #bind(
    address: Address,
    port: number,
    handler: Receiver["control"],
    reuseAddr = false,
  ): Promise<UdpSocket> {
    const socket = createSocket({ type: address.family === 4 ? "udp4" : "udp6", reuseAddr });
    this.#opened.push(socket);
    await new Promise<void>((resolve, reject) => {
      socket.on("error", (error) => {
        reject(bindError("UDP", address, port, codeOf(error)));
      });
      socket.bind(port, `${address}`, resolve);
    });
    // No `setRecvBufferSize`: in Deno it leaves the kernel's buffer alone, and makes every read
    // allocate that much.
    socket.on("message", (message: Uint8Array, from: RemoteInfo) => {
      const bytes = new Uint8Array(message.buffer, message.byteOffset, message.length);
      this.#deliver(() => handler(bytes, this.#addressOf(from.address), from.port));
    });
    return socket;
  }

  #listen(address: Address): void {
    const accepted = (socket: TcpSocket, from: string): void => {
      if (this.#early) return void socket.destroy();
      const remote = this.#addressOf(from);
      const { keepAlive } = this.#options;
      const stream = new PortableStream(this.#clock, socket, remote, keepAlive, this.#streams);
      stream.local = address;
      this.#receiver.accepted(stream);
    };
    try {
      this.#opened.push(
        listen(
          `${address}`,
          this.controlPort,
          (...client) => this.#clock.guard(() => accepted(...client)),
        ),
      );
    } catch (error) {
      throw bindError("TCP", address, this.controlPort, codeOf(error));
    }
  }

  #deliver(task: () => void): void {
    if (!this.#early) this.#clock.guard(task);
    else if (this.#early.length < MAX_UNSENT) this.#early.push(task);
  }

  #addressOf(text: string): Address {
    let address = this.#addresses.get(text);
    if (!address) this.#addresses.set(text, address = parseAddress(text.split("%")[0]));
    return address;
  }
}
