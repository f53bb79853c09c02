/**
 * Starts a round of its listeners when the kernel's links, addresses, routes, rules or settings may
 * have changed. A listener is not told what has changed, but reads what it needs afresh, so a
 * netlink notification that is lost or late does no harm. Only for tables that are too large to read
 * in each round does `isNews` look at the notifications.
 */

import { Timer } from "../../../host/clock.ts";
import type { RealClock } from "../../real-clock.ts";
import { SystemError } from "../../system-error.ts";
import { checked, CLOEXEC, Errno, errno, libc, NONBLOCK } from "../libc.ts";
import type { Poller } from "../poller.ts";
import { AF, SocketType } from "../socket-calls.ts";
import { Bus, messagesIn, u32 } from "./netlink.ts";

/** RTNLGRP_*: links; IPv4 addresses, routes and rules; the same for IPv6; the settings of both. */
const GROUPS = [1, 5, 7, 8, 9, 11, 19, 24, 25];

/** NFNLGRP_NFTABLES */
const NFTABLES_GROUP = 7;

const READS_PER_TURN = 64;

/**
 * The least pause between two rounds. Under a flood of changes, the pause grows with a round's
 * cost.
 */
const PAUSE = 10;
const LONGEST_PAUSE = 1000;
const PAUSE_PER_WORK = 20;

/**
 * The interval of routine rounds. Some changes come unannounced, and a failed step may work later.
 */
const ROUTINE = 1000;
const ROUTINE_PER_WORK = 50;

/** For work that each round does again, so that a `SystemError` only puts it off. */
export function nowOrNextRound(work: () => void): void {
  try {
    work();
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
  }
}

export class KernelWatch {
  /**
   * Called in order, in each round. A listener that throws a `SystemError` is retried in the next.
   */
  readonly listeners: (() => void)[] = [];

  /**
   * Whether a notification is worth a round. It is called without a body if notifications were lost.
   */
  isNews: (type: number, body?: Uint8Array) => boolean = () => true;

  readonly #poller: Poller;
  readonly #clock: RealClock;
  readonly #soon: Timer;
  readonly #routine: Timer;
  readonly #bytes = new Uint8Array(8 << 10);
  #restUntil = 0;
  #started = false;

  constructor(poller: Poller, clock: RealClock) {
    this.#poller = poller;
    this.#clock = clock;
    this.#soon = new Timer(clock, () => this.#round());
    this.#routine = new Timer(clock, () => this.#round());
  }

  /** Call this before first reading the kernel's state. The socket closes with the poller. */
  start(): void {
    if (this.#started) return;
    this.#subscribe(Bus.route, GROUPS, "follow the kernel's routes");
    this.#started = true;
    this.#routine.start(ROUTINE);
  }

  /** From now on, a change to nftables brings a round too. Throws a `SystemError`. */
  followFirewall(): void {
    this.#subscribe(Bus.netfilter, [NFTABLES_GROUP], "follow the firewall");
  }

  stop(): void {
    this.#started = false;
    this.#soon.stop();
    this.#routine.stop();
  }

  /** Starts a round soon, as a notification would. */
  poke(): void {
    if (this.#started) this.#soon.ensure(Math.max(0, this.#restUntil - performance.now()));
  }

  #subscribe(bus: number, groups: readonly number[], action: string): void {
    const type = SocketType.raw | NONBLOCK | CLOEXEC;
    const fd = checked(libc.socket(AF.netlink, type, bus), action);
    this.#poller.add(fd, () => this.#read(fd));
    const mask = groups.reduce((mask, group) => mask | 1 << group - 1, 0);
    const address = Uint8Array.of(...u32(AF.netlink), ...u32(0), ...u32(mask));
    checked(libc.bind(fd, address, address.length), action);
  }

  #read(fd: number): void {
    for (let i = 0; i < READS_PER_TURN; i++) {
      const length = libc.read(fd, this.#bytes, this.#bytes.length);
      if (length < 0 && errno() === Errno.EAGAIN) return;
      // An error means that notices were lost.
      if (length < 0 && this.isNews(0)) this.poke();
      for (const [type, body] of messagesIn(this.#bytes.subarray(0, Math.max(0, length)))) {
        if (this.isNews(type, body)) this.poke();
      }
    }
  }

  #round(): void {
    const start = performance.now();
    this.#soon.stop();
    // During a hand-over, the next daemon manages the kernel's state.
    for (const listener of this.#poller.paused ? [] : this.listeners) {
      this.#clock.guard(() => nowOrNextRound(listener));
    }
    const work = performance.now() - start;
    this.#restUntil = start + work + Math.min(LONGEST_PAUSE, PAUSE + PAUSE_PER_WORK * work);
    this.#routine.start(Math.max(ROUTINE, ROUTINE_PER_WORK * work));
  }
}
