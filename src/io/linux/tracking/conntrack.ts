/**
 * The kernel's connection tracking. It is asked nothing while it has no entries, since a question
 * would have the kernel load it.
 */

import type { Connection } from "../../../host/connection.ts";
import type { Tuple } from "../../../wire/tuple.ts";
import { SystemError } from "../../system-error.ts";
import { checked, CLOEXEC, cString, Errno, errno, errnoText, libc, NONBLOCK } from "../libc.ts";
import { Bus, exchange, LAST_MESSAGES, messagesIn, u32At } from "../netlink/netlink.ts";
import type { Poller } from "../poller.ts";
import { AF, SocketType } from "../socket-calls.ts";
import {
  decodeConnection,
  deleteRequest,
  findRequest,
  LIST_REQUEST,
  untranslatedRequest,
} from "./messages.ts";

const COUNT_FILE = cString("/proc/sys/net/netfilter/nf_conntrack_count");
const DIGIT_ZERO = 48;

/** A lookup names its zone, so each that listings have shown is tried. */
const MAX_ZONES = 16;

/** When a lookup fails, the start of a listing may show a new zone. */
const [SAMPLE_SIZE, SAMPLE_PAUSE] = [256, 1000];

/** The kernel fills what is offered, so this sets a slice of a listing: some 70 entries. */
const SLICE_BYTES = 16 << 10;

/** A listing that blocks is cut short after this many milliseconds. */
const LONGEST_BLOCK = 3000;

const LISTING = "list the tracked connections";

export class Conntrack {
  /** Why the last listing failed, if it did. */
  failure: string | undefined;

  readonly #poller: Poller;
  readonly #digits = new Uint8Array(16);
  readonly #slice = new Uint8Array(SLICE_BYTES);
  readonly #zones = new Set([0]);
  #countFile = -1;
  #listing = -1;
  #sampledAt = -Infinity;

  constructor(poller: Poller) {
    this.#poller = poller;
  }

  /** The number of entries, of all families. It allocates nothing. */
  count(): number {
    if (this.#countFile < 0) this.#countFile = libc.open(COUNT_FILE, CLOEXEC);
    if (this.#countFile < 0) return 0;
    const length = libc.pread(this.#countFile, this.#digits, this.#digits.length, 0n);
    // The module has been unloaded, and may come back.
    if (length < 0) this.#closeCountFile();
    let count = 0;
    for (let i = 0; i < length - 1; i++) count = 10 * count + this.#digits[i] - DIGIT_ZERO;
    return count;
  }

  /** The entry that has `tuple` in either direction. Throws a `SystemError`. */
  find(tuple: Tuple): Connection | undefined {
    const ask = (request: Uint8Array, limit = 1): (Connection | undefined)[] =>
      exchange(request, { bus: Bus.netfilter, limit }).answers.map((each) => this.#decode(each));
    for (const zone of this.#zones) {
      const [found] = ask(findRequest(tuple, zone));
      if (found) return found;
    }
    if (performance.now() - this.#sampledAt < SAMPLE_PAUSE) return undefined;
    const known = this.#zones.size;
    ask(LIST_REQUEST, SAMPLE_SIZE);
    this.#sampledAt = performance.now();
    return this.#zones.size > known ? this.find(tuple) : undefined;
  }

  /** Throws a `SystemError`. */
  forget(connection: Connection): void {
    exchange(deleteRequest(connection), { bus: Bus.netfilter });
  }

  /** Replaces the entry by one that translates nothing. Throws a `SystemError`. */
  untranslate(connection: Connection): void {
    const request = untranslatedRequest(connection);
    this.forget(connection);
    exchange(request, { bus: Bus.netfilter });
  }

  /**
   * Passes every entry to `each`, a slice at a time between packets, unless it is to `block`. It
   * ends a listing that is under way, without a word. `done` gets the milliseconds that it has cost,
   * or nothing if it has failed.
   */
  list(each: (entry: Connection) => void, done: (work?: number) => void, block = false): void {
    let work = 0;
    /** Returns whether there is more to do. */
    const attempt = (step: () => boolean): boolean => {
      const start = performance.now();
      let more = false;
      try {
        more = step();
        if (!more) this.failure = undefined;
      } catch (error) {
        if (!(error instanceof SystemError)) throw error;
        this.failure = error.message;
      } finally {
        work += performance.now() - start;
        if (!more) {
          this.#endListing();
          done(this.failure ? undefined : work);
        }
      }
      return more;
    };
    const slice = (): boolean => attempt(() => this.#read(each));
    this.#endListing();
    let more = attempt(() => this.count() > 0 && this.#request(slice));
    while (block && more && work < LONGEST_BLOCK) more = slice();
  }

  close(): void {
    this.#endListing();
    this.#closeCountFile();
  }

  #request(readable: () => void): true {
    const type = SocketType.raw | NONBLOCK | CLOEXEC;
    const fd = this.#listing = checked(libc.socket(AF.netlink, type, Bus.netfilter), LISTING);
    this.#poller.add(fd, readable);
    checked(libc.send(fd, LIST_REQUEST, LIST_REQUEST.length, 0), LISTING);
    return true;
  }

  #read(each: (entry: Connection) => void): boolean {
    const length = libc.read(this.#listing, this.#slice, SLICE_BYTES);
    if (length < 0 && errno() === Errno.EAGAIN) return true;
    for (const [type, body] of messagesIn(this.#slice.subarray(0, checked(length, LISTING)))) {
      if (LAST_MESSAGES.includes(type)) {
        const error = -u32At(body) | 0;
        if (error) throw new SystemError(`cannot ${LISTING}: ${errnoText(error)}`);
        return false;
      }
      const entry = this.#decode(body);
      if (entry) each(entry);
    }
    return true;
  }

  #decode(body: Uint8Array): Connection | undefined {
    const entry = decodeConnection(body);
    if (entry?.zone && this.#zones.size < MAX_ZONES) this.#zones.add(entry.zone);
    return entry;
  }

  #endListing(): void {
    if (this.#listing >= 0) this.#poller.remove(this.#listing);
    this.#listing = -1;
  }

  #closeCountFile(): void {
    if (this.#countFile >= 0) libc.close(this.#countFile);
    this.#countFile = -1;
  }
}
