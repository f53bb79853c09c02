/** Packets that wait for something, grouped by the address that they wait for. */

import { Timer } from "../../host/clock.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { PrefixTable } from "../../table/prefix-table.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Context, isFilling } from "../context.ts";

export interface Held {
  readonly bytes: Uint8Array;
  readonly since: number;
}

interface Line<T> {
  readonly key: Prefix;
  readonly packets: T[];
}

/** One key gets this share of the queue at most, so that one flow cannot shut out all others. */
const SHARE_PER_KEY = 1 / 4;

/** While the cache fills, only the bytes are bounded, and each packet counts this many more. */
const OVERHEAD = 128;

const TICK = 100;

export class HoldQueue<T extends Held> {
  size = 0;

  readonly #context: Context;
  readonly #onExpiry: (packet: T) => void;
  readonly #lines = new PrefixMap<Line<T>>();
  readonly #timer: Timer;
  #bytes = 0;

  /** `onExpiry` is called for each packet that has waited too long. */
  constructor(context: Context, onExpiry: (packet: T) => void) {
    this.#context = context;
    this.#onExpiry = onExpiry;
    this.#timer = new Timer(context.host.clock, () => this.#expire());
  }

  get keys(): PrefixTable {
    return this.#lines.table;
  }

  stop(): void {
    this.#timer.stop();
  }

  /** Those of one key are in their order. */
  all(): T[] {
    return this.#lines.values().flatMap(({ packets }) => packets);
  }

  /** Ask before copying a packet for `add`. */
  hasRoom(key: Prefix, length: number): boolean {
    const { packets, bytes } = this.#context.settings.hold;
    if (isFilling(this.#context)) return this.#bytes + length + this.size * OVERHEAD <= bytes;
    return this.size < packets && this.#bytes + length <= bytes &&
      (this.#lines.get(key)?.packets.length ?? 0) < packets * SHARE_PER_KEY;
  }

  /** `key` is not kept. */
  add(key: Prefix, packet: T): void {
    const line = this.#lines.get(key);
    if (line) line.packets.push(packet);
    else this.#lines.set(key, { key: key.masked(), packets: [packet] });
    this.size++;
    this.#bytes += packet.bytes.length;
    this.#timer.ensure(TICK);
  }

  /** Offers the packets inside `within`, or all, in their order. Those that `take` refuses stay. */
  release(take: (packet: T) => boolean, within?: Prefix): void {
    if (this.size === 0 || within && !this.#lines.table.hasAnyIn(within)) return;
    for (const line of this.#lines.values(within)) this.#offer(line, take);
  }

  #offer({ key, packets }: Line<T>, take: (packet: T) => boolean): void {
    for (const packet of packets.splice(0)) {
      if (take(packet)) {
        this.size--;
        this.#bytes -= packet.bytes.length;
      } else packets.push(packet);
    }
    if (packets.length === 0) this.#lines.delete(key);
  }

  #expire(): void {
    const { host, settings } = this.#context;
    if (isFilling(this.#context)) return this.#timer.start(TICK);
    const oldest = host.clock.now() - settings.hold.time;
    const take = (packet: T): boolean => {
      if (packet.since <= oldest) this.#onExpiry(packet);
      return packet.since <= oldest;
    };
    for (const line of this.#lines.values()) {
      if (line.packets[0].since <= oldest) this.#offer(line, take);
    }
    if (this.size > 0) this.#timer.start(TICK);
  }
}
