/**
 * Runs the handlers of ready descriptors. While idle, the poller waits on another thread, so that
 * Deno's own events run. Under load, it stays in its own loop for a few milliseconds at a time. All
 * TCP connections share one turn in each round, so that packets do not wait behind a thousand
 * connections.
 */

import { setImmediate } from "node:timers";
import { type RealClock, SHARE } from "../real-clock.ts";
import { Batching } from "./batching.ts";
import { checked, CLOEXEC, libc, NONBLOCK } from "./libc.ts";

export const Ready = { read: 1, write: 4 } as const;

const Operation = { add: 1, remove: 2, modify: 3 } as const;

/** Words in a `struct epoll_event`, and the word with the descriptor. Only x86-64 packs it. */
const [EVENT_WORDS, FD_WORD] = Deno.build.arch === "x86_64" ? [3, 1] : [4, 2];
const MAX_EVENTS = 64;

/** Milliseconds until timers and Deno's own sockets get a turn. */
const TURN = 4;

export class Poller {
  readonly batching: Batching = new Batching();

  readonly #clock: RealClock;
  readonly #fd: number;
  /** A second epoll instance, which is one descriptor of the first. */
  readonly #connections: number;
  readonly #isConnection: boolean[] = [];
  readonly #connection = new Int32Array(EVENT_WORDS);
  readonly #connectionBytes = new Uint8Array(this.#connection.buffer);
  readonly #alarm: number;
  readonly #events = new Int32Array(MAX_EVENTS * EVENT_WORDS);
  readonly #eventBytes = new Uint8Array(this.#events.buffer);
  readonly #handlers: ((() => void) | undefined)[] = [];
  /** The events that each pausable descriptor is watched for. */
  readonly #interests = new Map<number, number>();
  readonly #flushes: (() => void)[] = [];
  readonly #done: Promise<void>;
  #roundAt = 0;
  #dispatching = false;
  #paused = false;
  #open = true;

  constructor(clock: RealClock) {
    this.#clock = clock;
    this.#fd = checked(libc.epoll_create1(CLOEXEC), "create an epoll instance");
    this.#alarm = checked(libc.eventfd(0, NONBLOCK | CLOEXEC), "create an eventfd");
    this.#connections = checked(libc.epoll_create1(CLOEXEC), "create an epoll instance");
    this.addAlways(this.#alarm, () => {});
    this.addAlways(this.#connections, () => this.#serveConnections());
    clock.breaks.add(this.#break);
    this.#done = this.#run();
  }

  get paused(): boolean {
    return this.#paused;
  }

  /** `handler` is called while `fd` is ready, or has an error. */
  add(fd: number, handler: () => void, interest: number = Ready.read): void {
    this.#handlers[fd] = handler;
    this.#interests.set(fd, interest);
    if (!this.#paused) this.#control(Operation.add, fd, interest);
  }

  /** Like `add`, for a TCP connection. */
  addConnection(fd: number, handler: () => void): void {
    this.#isConnection[fd] = true;
    this.add(fd, handler);
  }

  /** Like `add`, for a descriptor that is served during a `pause` too. */
  addAlways(fd: number, handler: () => void): void {
    this.#handlers[fd] = handler;
    this.#control(Operation.add, fd, Ready.read);
  }

  modify(fd: number, interest: number): void {
    const pausable = this.#interests.has(fd);
    if (pausable) this.#interests.set(fd, interest);
    if (!pausable || !this.#paused) this.#control(Operation.modify, fd, interest);
  }

  /**
   * Stops watching `fd`, and closes it. Closing alone would not end the watch while another process
   * has the same socket.
   */
  remove(fd: number): void {
    // A channel may fail after `close` has closed its descriptor.
    if (!this.#open && !this.#handlers[fd]) return;
    this.forget(fd);
    libc.close(fd);
  }

  /** Ends the watch, and leaves `fd` open. */
  forget(fd: number): void {
    this.#handlers[fd] = undefined;
    if (!this.#interests.delete(fd) || !this.#paused) this.#control(Operation.remove, fd, 0);
    this.#isConnection[fd] = false;
  }

  /** While the poller is paused, arriving packets stay in the kernel's queues. */
  pause(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    const operation = paused ? Operation.remove : Operation.add;
    for (const [fd, interest] of this.#interests) this.#control(operation, fd, interest);
  }

  /** Calls `flush` once the present batch of work is done, so that writes go out together. */
  defer(flush: () => void): void {
    if (this.#flushes.push(flush) === 1 && !this.#dispatching) queueMicrotask(this.flush);
  }

  /** Closes every descriptor that was added. */
  async close(): Promise<void> {
    this.flush();
    this.#open = false;
    this.#clock.breaks.delete(this.#break);
    libc.write(this.#alarm, Uint8Array.of(1, 0, 0, 0, 0, 0, 0, 0), 8);
    await this.#done;
    this.#handlers.forEach((handler, fd) => handler && fd !== this.#connections && this.remove(fd));
    libc.close(this.#connections);
    libc.close(this.#fd);
  }

  /** Runs the deferred flushes. */
  readonly flush = (): void => {
    const flushes = this.#flushes;
    for (let i = 0; i < flushes.length; i++) this.#clock.guard(flushes[i]);
    // Popping keeps the array's memory, which setting its length would free.
    while (flushes.pop());
  };

  #control(operation: number, fd: number, interest: number): void {
    const event = new Int32Array(EVENT_WORDS);
    event[0] = interest;
    event[FD_WORD] = fd;
    const instance = this.#isConnection[fd] ? this.#connections : this.#fd;
    checked(libc.epoll_ctl(instance, operation, fd, event), "watch a socket");
  }

  async #run(): Promise<void> {
    const waitFor = Int32Array.of(this.#fd, Ready.read);
    while (this.#open) {
      await libc.poll(waitFor, 1, -1);
      while (this.#open && this.#turn()) await new Promise((resolve) => setImmediate(resolve));
    }
  }

  /** Returns whether there may be more to do. */
  #turn(): boolean {
    const end = this.#clock.now() + TURN;
    for (let timeout = 0; this.#round(timeout); timeout = 1) {
      if (this.#roundAt >= end || this.#clock.busy) return true;
    }
    return false;
  }

  readonly #break = (): void => void this.#round(0);

  /** Serves the descriptors that are ready within `timeout`. Returns whether there were any. */
  #round(timeout: number): boolean {
    const clock = this.#clock;
    const count = libc.epoll_wait(this.#fd, this.#eventBytes, MAX_EVENTS, timeout);
    if (count <= 0) return false;
    clock.freeze();
    this.batching.review(this.#roundAt = clock.now());
    this.#dispatching = true;
    for (let i = 0; i < count; i++) this.#serve(this.#events[i * EVENT_WORDS + FD_WORD]);
    this.flush();
    this.#dispatching = false;
    clock.thaw();
    return true;
  }

  /** epoll moves each connection that it reports behind the other ready ones, so all get a turn. */
  #serveConnections(): void {
    // Send the packets of this round first, so that they do not wait for the connections.
    this.flush();
    const end = performance.now() + SHARE;
    while (libc.epoll_wait(this.#connections, this.#connectionBytes, 1, 0) === 1) {
      this.#serve(this.#connection[FD_WORD]);
      this.flush();
      if (performance.now() >= end) return;
    }
  }

  #serve(fd: number): void {
    const handler = this.#handlers[fd];
    if (handler) this.#clock.guard(handler);
  }
}
