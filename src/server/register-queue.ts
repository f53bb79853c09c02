/**
 * Map-Registers that wait for their turn. When a Map-Server returns, all its ETRs register everything
 * at once, which takes seconds. Left in the socket's queue, that would crowd out the Map-Requests.
 */

import { coalesced } from "../host/clock.ts";
import { type Host, reportBadMessage } from "../host/host.ts";
import { SLICE } from "../table/state-file.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import { attempt, WireError } from "../wire/bytes.ts";

export type RegisterHandler = (
  bytes: Uint8Array,
  from: Address,
  port: number,
  service?: Address,
) => void;

/** Beyond this many bytes, each sender may queue only one message. Beyond twice as many, none. */
const MAX_BYTES = 16 << 20;

/** The memory that a queued message takes beside its bytes. */
const OVERHEAD = 256;

/** Checking a signature costs as much as this many records. */
const SIGNATURE = 4;

export class RegisterQueue {
  readonly #host: Host;
  readonly #handle: RegisterHandler;
  /** One line for each sender. The lines take turns, so that a flood delays no other sender. */
  readonly #lines = new Map<AddressKey, Parameters<RegisterHandler>[]>();
  readonly #nextSlice: () => void;
  #bytes = 0;
  /** Records that have been handled in this slice. */
  #work = 0;

  constructor(host: Host, handle: RegisterHandler) {
    this.#host = host;
    this.#handle = handle;
    this.#nextSlice = coalesced(host.clock, () => this.#slice());
  }

  stop(): void {
    this.#lines.clear();
    this.#bytes = 0;
  }

  /** Handles a Map-Register at once, or queues a copy of it if this slice's work has been done. */
  take(bytes: Uint8Array, from: Address, port: number, service?: Address): void {
    this.#nextSlice();
    if (this.#work < SLICE && this.#lines.size === 0) return this.#run(bytes, from, port, service);
    const line = this.#lines.get(from.key) ?? [];
    if (this.#bytes >= (line.length > 0 ? MAX_BYTES : 2 * MAX_BYTES)) {
      this.#host.stats.drops.table_full++;
      return;
    }
    line.push([bytes.slice(), from, port, service]);
    this.#lines.set(from.key, line);
    this.#bytes += bytes.length + OVERHEAD;
  }

  /**
   * Drops the queued messages of `sender`, which has opened a session and registers everything
   * there.
   */
  supersede(sender: Address): void {
    for (const [{ length }] of this.#lines.get(sender.key) ?? []) this.#bytes -= length + OVERHEAD;
    this.#lines.delete(sender.key);
  }

  #slice(): void {
    this.#work = 0;
    if (this.#lines.size > 0) this.#nextSlice();
    for (const [key, line] of this.#lines) {
      const message = line.shift()!;
      this.#bytes -= message[0].length + OVERHEAD;
      this.#lines.delete(key);
      if (line.length > 0) this.#lines.set(key, line);
      const error = attempt(() => this.#run(...message));
      if (error instanceof WireError) reportBadMessage(this.#host, message[1], error);
      if (this.#work >= SLICE) return;
    }
  }

  #run(bytes: Uint8Array, from: Address, port: number, service?: Address): void {
    this.#work += SIGNATURE + (bytes[3] ?? 0);
    this.#handle(bytes, from, port, service);
  }
}
