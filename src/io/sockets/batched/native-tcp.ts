/** TCP through libc, for the socket options that Deno's own sockets do not offer. */

import { crc32 } from "node:zlib";
import type { Channel, Stream } from "../../../host/host.ts";
import type { Address } from "../../../wire/address.ts";
import { endpoint } from "../../../wire/text.ts";
import type { Descriptors } from "../../linux/descriptors.ts";
import {
  checked,
  CLOEXEC,
  Errno,
  errno,
  errnoName,
  errnoText,
  libc,
  NONBLOCK,
} from "../../linux/libc.ts";
import { type Poller, Ready } from "../../linux/poller.ts";
import {
  addressIn,
  bind,
  canRebind,
  getOption,
  localAddress,
  LOOPBACK_INDEX,
  newSocket,
  Option,
  setOption,
  Shutdown,
  sockaddr,
  SOCKADDR_SIZE,
  SocketType,
} from "../../linux/socket-calls.ts";
import type { RealClock } from "../../real-clock.ts";
import { SystemError } from "../../system-error.ts";
import { isAlone, type NetworkOptions } from "../network.ts";
import type { KernelUplinks } from "../uplinks/kernel-uplinks.ts";
import type { Rloc } from "../uplinks/rloc-set.ts";
import { NativeChannel } from "./native-channel.ts";
import { protect } from "./tcp-auth.ts";

const LISTEN_BACKLOG = 1024;
const ACCEPTS_PER_TURN = 32;

/** How long the listener pauses when the process has run out of descriptors. */
const ACCEPT_PAUSE = 100;

/** The prefix of the name of an RLOC's second listener. */
const TIED = "tied ";

class NativeStream extends NativeChannel implements Stream {
  readonly remote: Address;
  readonly #tcp: NativeTcp;

  constructor(tcp: NativeTcp, remote: Address) {
    super(tcp);
    this.#tcp = tcp;
    this.remote = remote;
    this.onRelease = () => this.#released();
  }

  outlive(): void {
    const { fd } = this;
    if (fd < 0) return;
    this.#tcp.lasting.add(fd);
    this.#tcp.onLasting?.(fd, true);
  }

  #released(): void {
    const { fd } = this;
    const { lasting, origins, onLasting } = this.#tcp;
    origins.delete(this);
    if (!lasting.delete(fd) || !onLasting) return;
    // Closing does not end a connection of which the supervisor has a copy.
    libc.shutdown(fd, Shutdown.both);
    onLasting(fd, false);
  }
}

/** Our end of a connection. Only a connection that we have opened has a `link`, as in `Path`. */
interface Origin {
  readonly source: Address;
  readonly link?: number;
}

export class NativeTcp {
  readonly poller: Poller;
  readonly clock: RealClock;
  /** The connections that have been closed, and are still sending their backlog. */
  readonly closing: Set<Channel> = new Set();
  /**
   * The descriptors of the connections that must outlive the process. `onLasting` is told of each.
   */
  readonly lasting: Set<number> = new Set();
  onLasting: ((fd: number, open: boolean) => void) | undefined;
  readonly origins: Map<NativeStream, Origin> = new Map();
  readonly #options: NetworkOptions;
  readonly #uplinks: KernelUplinks;
  /**
   * A second listener for each RLOC that is not the only one of its family. The kernel answers
   * through the RLOC's own link only if the listener is bound to that link. While that is not
   * needed, the second listener is bound to the loopback link, and so gets no connections.
   */
  readonly #secondListeners = new Map<Rloc, number>();

  constructor(poller: Poller, clock: RealClock, options: NetworkOptions, uplinks: KernelUplinks) {
    this.#uplinks = uplinks;
    this.poller = poller;
    this.clock = clock;
    this.#options = options;
  }

  /** Throws unless the kernel can protect connections as configured. */
  checkAuth(): void {
    for (const { family } of this.#options.rlocs) {
      const fd = newSocket(family, SocketType.stream);
      try {
        protect(fd, family, this.#options.tcpAuth);
      } finally {
        libc.close(fd);
      }
    }
  }

  /**
   * If the previous daemon listens on the port with other TCP keys, it keeps the port until the
   * hand-over. In that case this returns a function that takes the port over.
   */
  listen(
    descriptors: Descriptors,
    address: Address,
    port: number,
    onStream: (stream: Stream) => void,
  ): (() => void) | undefined {
    const { tcpAuth } = this.#options;
    const place = `tcp ${endpoint(address, port)} `;
    const keys = JSON.stringify(tcpAuth.map((each) => [each, [...each.secret()]]));
    const name = place + crc32(keys);
    const rloc = this.#uplinks.rlocs.get(address);
    const needsSecond = rloc && !isAlone(this.#options.rlocs, address) && canRebind();
    const open = (name: string, link = 0): number => {
      const fd = descriptors.claim(name, () => {
        const fd = newSocket(address.family, SocketType.stream);
        setOption(fd, Option.reuseAddress, 1);
        setOption(fd, Option.freeBind, 1);
        if (link !== 0) setOption(fd, Option.reusePort, 1);
        if (link !== 0) setOption(fd, Option.boundLink, link);
        bind(fd, "TCP", address, port);
        protect(fd, address.family, tcpAuth);
        return fd;
      });
      this.poller.add(fd, () => this.#accept(fd, onStream));
      checked(libc.listen(fd, LISTEN_BACKLOG), `listen on TCP port ${port}`);
      return fd;
    };
    const openAll = (): void => {
      const fd = open(name);
      if (!needsSecond) return;
      setOption(fd, Option.reusePort, 1);
      const second = open(TIED + name, LOOPBACK_INDEX);
      this.#secondListeners.set(rloc, second);
      // With SO_REUSEPORT the kernel would pick the first listener that fits, not the best one.
      for (const each of [fd, second]) setOption(each, Option.reusePort, 0);
    };
    const conflicting = descriptors.unclaimed.filter((each) =>
      each.includes(place) && !each.endsWith(name)
    );
    if (conflicting.length === 0) return void openAll();
    return () => {
      for (const each of conflicting) libc.shutdown(descriptors.peek(each), Shutdown.both);
      openAll();
    };
  }

  connect(to: Address, port: number): Stream {
    const stream = new NativeStream(this, to);
    try {
      const { source, link } = this.#uplinks.paths.to(to);
      const fd = newSocket(to.family, SocketType.stream);
      bind(fd, "TCP", source, 0);
      stream.adopt(fd);
      this.origins.set(stream, { source, link });
      if (link !== 0) setOption(fd, Option.boundLink, link);
      this.#tune(fd);
      protect(fd, to.family, this.#options.tcpAuth.filter(({ peer }) => peer.holds(to)));
      const failed = libc.connect(fd, sockaddr(to, port), SOCKADDR_SIZE) < 0;
      if (failed && errno() !== Errno.EINPROGRESS) {
        throw new SystemError(errnoText(), { code: errnoName() });
      }
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      stream.failSoon(error.message);
    }
    return stream;
  }

  /** Call this after each new snapshot of the links. */
  review(): void {
    for (const [rloc, fd] of this.#secondListeners) {
      const link = this.#uplinks.paths.usualFrom(rloc).link || LOOPBACK_INDEX;
      if (getOption(fd, Option.boundLink) !== link) setOption(fd, Option.boundLink, link);
    }
    this.#dropMisplaced();
  }

  /**
   * Resets the connections whose RLOC is lost, or that would now be opened from another RLOC or
   * link. While no RLOC of the family is up they stay, since TCP survives a short gap.
   */
  #dropMisplaced(): void {
    const { rlocs, paths } = this.#uplinks;
    for (const [stream, { source, link }] of [...this.origins]) {
      const rloc = rlocs.get(source);
      if (!rloc || rlocs.sources(source.family)[0].state !== "up") continue;
      const path = link === undefined ? undefined : paths.to(stream.remote);
      if (rloc.state !== "up") stream.reset(`RLOC ${source} is lost`);
      else if (path && (!path.source.equals(source) || path.forced && path.link !== link)) {
        stream.reset("the way there has changed");
      }
    }
  }

  #accept(listener: number, onStream: (stream: Stream) => void): void {
    const name = new Uint8Array(SOCKADDR_SIZE);
    for (let i = 0; i < ACCEPTS_PER_TURN; i++) {
      const fd = libc.accept4(listener, name, Uint32Array.of(name.length), NONBLOCK | CLOEXEC);
      if (fd < 0) {
        if (errno() === Errno.EAGAIN) return;
        this.poller.modify(listener, 0);
        this.clock.after(ACCEPT_PAUSE, () => this.poller.modify(listener, Ready.read));
        return;
      }
      const stream = new NativeStream(this, addressIn(name, 0));
      stream.adopt(fd);
      this.origins.set(stream, { source: localAddress(fd) });
      this.#tune(fd);
      onStream(stream);
    }
  }

  /**
   * Keep-alives start after two fifths of `tcp_timeout`. TCP_USER_TIMEOUT then ends a connection
   * whose keep-alives or data stay unanswered.
   */
  #tune(fd: number): void {
    const { keepAlive } = this.#options;
    setOption(fd, Option.noDelay, 1);
    setOption(fd, Option.keepAlive, 1);
    setOption(fd, Option.keepIdle, Math.max(1, Math.floor(keepAlive * 2 / 5000)));
    setOption(fd, Option.keepInterval, Math.max(1, Math.floor(keepAlive / 5000)));
    setOption(fd, Option.userTimeout, keepAlive);
  }
}
