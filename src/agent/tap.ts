/** Where a trace listens to an agent's control messages. While nobody does, each costs a field test. */

import type { Clock } from "../host/clock.ts";
import type { Host, Stream, StreamHandler, Uplinks } from "../host/host.ts";
import type { Stats } from "../host/stats.ts";
import { Acceptor } from "../session/acceptor.ts";
import type { Address } from "../wire/address.ts";

export type Direction = "sent" | "received";

/** No bytes are kept. */
export interface MessageWatcher {
  sent(bytes: Uint8Array, to: Address): void;
  /** Must call `handle`, which takes the datagram to its role. */
  receiving(bytes: Uint8Array, from: Address, handle: () => void): void;
  /** What is sent is whole messages; what is received is cut anywhere. */
  streamed(stream: TappedStream, direction: Direction, bytes: Uint8Array): void;
}

/** The host that the roles get. */
export class TappedHost implements Host {
  readonly clock: Clock;
  readonly stats: Stats;
  readonly rlocs: readonly Address[];
  readonly serviceAddresses: readonly Address[];
  readonly controlPort: number;
  readonly uplinks: Uplinks | undefined;
  readonly hasAddress: Host["hasAddress"];
  readonly random: Host["random"];
  readonly wallTime: Host["wallTime"];
  readonly log: Host["log"];
  /** Present while somebody traces. */
  watcher: MessageWatcher | undefined = undefined;
  readonly #host: Host;

  constructor(host: Host) {
    this.#host = host;
    this.clock = host.clock;
    this.stats = host.stats;
    this.rlocs = host.rlocs;
    this.serviceAddresses = host.serviceAddresses;
    this.controlPort = host.controlPort;
    this.uplinks = host.uplinks;
    this.hasAddress = host.hasAddress;
    this.random = host.random;
    this.wallTime = host.wallTime;
    this.log = host.log;
  }

  get mtu(): number {
    return this.#host.mtu;
  }

  send(message: Uint8Array, to: Address, port: number, from?: Address): void {
    this.watcher?.sent(message, to);
    this.#host.send(message, to, port, from);
  }

  connect(to: Address, port: number): Stream {
    return new TappedStream(this, this.#host.connect(to, port));
  }
}

export class TappedAcceptor extends Acceptor {
  readonly #host: TappedHost;

  constructor(host: TappedHost, ...takers: Tail<ConstructorParameters<typeof Acceptor>>) {
    super(host, ...takers);
    this.#host = host;
  }

  override accept(stream: Stream): void {
    super.accept(new TappedStream(this.#host, stream));
  }
}

type Tail<T> = T extends [unknown, ...infer Rest] ? Rest : never;

export class TappedStream implements Stream {
  readonly remote: Address;
  /** In either direction. It tells which conversation this is, to a trace that begins later. */
  firstByte: number | undefined;
  readonly #host: TappedHost;
  readonly #stream: Stream;
  #handler: StreamHandler | undefined;

  constructor(host: TappedHost, stream: Stream) {
    this.#host = host;
    this.#stream = stream;
    this.remote = stream.remote;
  }

  get backlog(): number {
    return this.#stream.backlog;
  }

  get handler(): StreamHandler | undefined {
    return this.#stream.handler && this.#handler;
  }

  set handler(handler: StreamHandler | undefined) {
    this.#handler = handler;
    this.#stream.handler = handler && {
      data: (bytes) => {
        this.#show("received", bytes);
        handler.data(bytes);
      },
      drained: handler.drained?.bind(handler),
      ended: handler.ended?.bind(handler),
      closed: (reason) => handler.closed(reason),
    };
  }

  write(bytes: Uint8Array): void {
    this.#show("sent", bytes);
    this.#stream.write(bytes);
  }

  close(): void {
    this.#stream.close();
  }

  abort(): void {
    this.#stream.abort();
  }

  outlive(): void {
    this.#stream.outlive?.();
  }

  #show(direction: Direction, bytes: Uint8Array): void {
    this.firstByte ??= bytes[0];
    this.#host.watcher?.streamed(this, direction, bytes);
  }
}
