/** The fall-back sockets, from Deno's Node modules. They neither see nor set the outer TTL and TOS. */

import { createSocket, type RemoteInfo, type Socket as UdpSocket } from "node:dgram";
import { connect, createServer, type Server } from "node:net";
import { BoundedMap } from "../../../host/bounded-map.ts";
import { type Packet, UNKNOWN_TOS } from "../../../host/data-plane.ts";
import type { Stream } from "../../../host/host.ts";
import { type Address, type Family, ofFamily } from "../../../wire/address.ts";
import { DATA_HEADER, putDataHeader } from "../../../wire/data-header.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import { parseAddress } from "../../../wire/text.ts";
import type { RealClock } from "../../real-clock.ts";
import { bindError } from "../../system-error.ts";
import {
  ETHERNET_MTU,
  interfaceOf,
  linger,
  type Network,
  type NetworkOptions,
  type Receiver,
} from "../network.ts";
import { PortableStream } from "./portable-stream.ts";

/** Datagrams that the runtime has not yet sent. */
const MAX_UNSENT = 16_384;

export class PortableNetwork implements Network {
  readonly kind = "portable";
  /** These sockets cannot ask the interface. */
  readonly mtu: number;
  controlPort: number;

  readonly #clock: RealClock;
  readonly #options: NetworkOptions;
  readonly #receiver: Receiver;
  readonly #control: Partial<Record<Family, UdpSocket>> = {};
  readonly #data: Partial<Record<Family, UdpSocket>> = {};
  readonly #opened: (UdpSocket | Server)[] = [];
  readonly #streams = new Set<PortableStream>();
  readonly #addresses = new BoundedMap<string, Address>(4096);
  /** What arrives while the later sockets are still being opened. */
  #early: (() => void)[] | undefined = [];
  #unsent = 0;

  private constructor(clock: RealClock, options: NetworkOptions, receiver: Receiver) {
    this.#clock = clock;
    this.#options = options;
    this.#receiver = receiver;
    this.controlPort = options.controlPort;
    const loopback = options.rlocs.every((rloc) => /^(127\.|::1$)/.test(`${rloc}`));
    this.mtu = loopback ? MAX_PACKET : ETHERNET_MTU;
  }

  /** `receiver` hears nothing before the next turn of the event loop. */
  static async open(
    clock: RealClock,
    options: NetworkOptions,
    receiver: Receiver,
  ): Promise<PortableNetwork> {
    const network = new PortableNetwork(clock, options, receiver);
    try {
      for (const rloc of options.rlocs) await network.#openOn(rloc);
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

  send(message: Uint8Array, to: Address, port: number): void {
    this.#send(this.#control[to.family]!, Uint8Array.from(message), to, port);
  }

  encapsulate({ bytes, ip, length, instance }: Packet, to: Address, nonce: number): void {
    const datagram = new Uint8Array(DATA_HEADER + length);
    putDataHeader(datagram, 0, instance, nonce);
    datagram.set(bytes.subarray(ip, ip + length), DATA_HEADER);
    this.#send(this.#data[to.family]!, datagram, to, this.#options.dataPort!);
  }

  connect(to: Address, port: number): Stream {
    const localAddress = `${ofFamily(this.#options.rlocs, to.family)}`;
    const socket = connect({ host: `${to}`, port, localAddress, allowHalfOpen: true });
    return new PortableStream(this.#clock, socket, to, this.#options.keepAlive, this.#streams);
  }

  async close(): Promise<void> {
    await linger(() => this.#unsent > 0 || [...this.#streams].some(({ closing }) => closing));
    for (const stream of this.#streams) stream.abort();
    for (const each of this.#opened) each.close();
  }

  #send(socket: UdpSocket, datagram: Uint8Array, to: Address, port: number): void {
    if (this.#unsent >= MAX_UNSENT) return this.#receiver.sendFailed(to, "the send queue is full");
    if (port === 0) return this.#receiver.sendFailed(to, "port 0");
    this.#unsent++;
    socket.send(datagram, port, `${to}`, (error) => {
      this.#unsent--;
      if (error) this.#receiver.sendFailed(to, error.message);
    });
  }

  async #openOn(rloc: Address): Promise<void> {
    const { dataPort, groups, listen } = this.#options;
    const receiver = this.#receiver;
    const control = this.#control[rloc.family] = await this.#bind(
      rloc,
      this.controlPort,
      receiver.control,
    );
    this.controlPort = control.address().port;
    if (listen) await this.#listen(rloc);
    const group = ofFamily(groups, rloc.family);
    if (group) await this.#join(group, rloc, control);
    if (dataPort === undefined) return;
    this.#data[rloc.family] = await this.#bind(rloc, dataPort, (bytes, from) => {
      receiver.data(bytes, 0, bytes.length, from, 255, UNKNOWN_TOS);
    });
  }

  async #join(group: Address, rloc: Address, control: UdpSocket): Promise<void> {
    const through = group.family === 4 ? `${rloc}` : `::%${interfaceOf(rloc)}`;
    try {
      const socket = await this.#bind(group, this.controlPort, (bytes, from, port) => {
        this.#receiver.heardGroup(from);
        this.#receiver.control(bytes, from, port);
      }, true);
      socket.addMembership(`${group}`, through);
      control.setMulticastInterface(through);
      control.setMulticastTTL(this.#options.multicastTtl);
    } catch (error) {
      const why = (error as Error).message;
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
      socket.on("error", (error: NodeJS.ErrnoException) => {
        reject(bindError("UDP", address, port, error.code ?? error.message));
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

  #listen(address: Address): Promise<void> {
    const server = createServer({ allowHalfOpen: true }, (socket) => {
      if (!socket.remoteAddress || this.#early) return void socket.destroy();
      const remote = this.#addressOf(socket.remoteAddress);
      const { keepAlive } = this.#options;
      const stream = new PortableStream(this.#clock, socket, remote, keepAlive, this.#streams);
      this.#clock.guard(() => this.#receiver.accepted(stream));
    });
    this.#opened.push(server);
    return new Promise((resolve, reject) => {
      server.on("error", (error: NodeJS.ErrnoException) => {
        reject(bindError("TCP", address, this.controlPort, error.code ?? error.message));
      });
      server.listen(this.controlPort, `${address}`, resolve);
    });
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
