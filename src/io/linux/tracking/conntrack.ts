/**
 * The kernel's connection tracking. No request is sent while the table is empty, since a request
 * would make the kernel load the module.
 */

import type { Connection } from "../../../host/connection.ts";
import type { Tuple } from "../../../wire/tuple.ts";
import { failedCall, SystemError } from "../../system-error.ts";
import { checked, CLOEXEC, cString, errnoName, libc } from "../libc.ts";
import { Bus, exchange, LAST_MESSAGES, messagesIn, u32At } from "../netlink/netlink.ts";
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

/** A lookup must name a zone, so it tries each zone that listings have shown, up to this many. */
const MAX_ZONES = 16;

/** When a lookup fails, the start of a listing may show a new zone. */
const [SAMPLE_SIZE, SAMPLE_PAUSE] = [256, 1000];

/** The kernel fills what is offered, so this sets a slice of a listing: some 140 entries. */
const SLICE_BYTES = 32 << 10;

/** A listing that blocks is cut short after this many milliseconds. */
const LONGEST_BLOCK = 3000;

const LISTING = "list the tracked connections";

/** For one slice the kernel may search its whole table, which takes milliseconds even when empty. */
const ON_ANOTHER_THREAD = {
  write: { parameters: ["i32", "buffer", "u32"], result: "i32", nonblocking: true },
  read: { parameters: ["i32", "buffer", "u32"], result: "i32", nonblocking: true },
} as const;

export class Conntrack {
  /** Why the last listing failed, if it did. */
  failure: string | undefined;

  readonly #aside = Deno.dlopen("libc.so.6", ON_ANOTHER_THREAD).symbols;
  readonly #digits = new Uint8Array(16);
  readonly #zones = new Set([0]);
  #countFile = -1;
  /** The number of the latest listing. An earlier one ends when it sees this change. */
  #listing = 0;
  #sampledAt = -Infinity;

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

  /**
   * The entry that has `tuple` in either direction. If it is `likely` to exist, new zones are looked
   * for, which takes milliseconds. Throws a `SystemError`.
   */
  find(tuple: Tuple, likely = false): Connection | undefined {
    const ask = (request: Uint8Array, limit = 1): (Connection | undefined)[] =>
      exchange(request, { bus: Bus.netfilter, limit }).answers.map((each) => this.#decode(each));
    for (const zone of this.#zones) {
      const [found] = ask(findRequest(tuple, zone));
      if (found) return found;
    }
    if (!likely || performance.now() - this.#sampledAt < SAMPLE_PAUSE) return undefined;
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
   * Passes every entry to `each`, a slice at a time between packets, or all at once with `block`. A
   * listing that is under way ends, without a call of its `done`. `done` gets the milliseconds that
   * the listing has taken on this thread, or nothing if it has failed. The promise is rejected only
   * for an internal error.
   */
  async list(
    each: (entry: Connection) => void,
    done: (work?: number) => void,
    block = false,
  ): Promise<void> {
    const listing = ++this.#listing;
    const slice = new Uint8Array(SLICE_BYTES);
    const deadline = block ? performance.now() + LONGEST_BLOCK : Infinity;
    let [fd, work, whole] = [-1, 0, false];
    const call = (name: "read" | "write", bytes: Uint8Array): number | Promise<number> =>
      (block ? libc : this.#aside)[name](fd, bytes, bytes.length);
    try {
      let more = this.count() > 0;
      if (more) {
        fd = checked(libc.socket(AF.netlink, SocketType.raw | CLOEXEC, Bus.netfilter), LISTING);
      }
      for (let asked = false; more && performance.now() < deadline; asked = true) {
        const result = asked ? call("read", slice) : call("write", LIST_REQUEST);
        const length = typeof result === "number" ? result : await result;
        if (listing !== this.#listing) return;
        if (length < 0) throw new SystemError(`cannot ${LISTING}: the kernel has broken off`);
        const start = performance.now();
        if (asked) more = this.#take(slice.subarray(0, length), each);
        work += performance.now() - start;
      }
      this.failure = undefined;
      whole = !more;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      this.failure = error.message;
    } finally {
      if (fd >= 0) libc.close(fd);
      if (listing === this.#listing) done(whole ? work : undefined);
    }
  }

  close(): void {
    this.#listing++;
    this.#closeCountFile();
  }

  /** Returns whether more is to come. */
  #take(slice: Uint8Array, each: (entry: Connection) => void): boolean {
    for (const [type, body, interrupted] of messagesIn(slice)) {
      if (interrupted) throw new SystemError(`cannot ${LISTING}: the listing was interrupted`);
      if (LAST_MESSAGES.includes(type)) {
        const error = -u32At(body) | 0;
        if (error) throw failedCall(LISTING, errnoName(error));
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

  #closeCountFile(): void {
    if (this.#countFile >= 0) libc.close(this.#countFile);
    this.#countFile = -1;
  }
}
