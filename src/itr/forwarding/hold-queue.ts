/** Packets that wait for something, grouped by the address that they wait for. */

import { Timer } from "../../host/clock.ts";
import { FairQueue, type Place } from "../../host/fair-queue.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { PrefixTable } from "../../table/prefix-table.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";

export interface Held {
  readonly bytes: Uint8Array;
  readonly since: number;
}

interface Entry<T> {
  readonly packet: T;
  readonly line: Line<T>;
  /** The packet's place among the packets of its host. */
  place?: Place<Entry<T>>;
}

interface Line<T> {
  readonly key: Prefix;
  readonly entries: Entry<T>[];
}

export interface HoldEvents<T> {
  /** Whether what the packets wait for is known to be on its way. They then wait longer, and more of them. */
  isFilling(): boolean;
  /** The packet has waited too long. */
  expired(packet: T): void;
  /** The packet has made room for that of a host which has far fewer here. */
  displaced(packet: T): void;
}

/** One key gets this share of the queue at most, so that one flow cannot shut out all others. */
const SHARE_PER_KEY = 1 / 4;

/** While the cache fills, only the bytes are bounded, and each packet counts this many more. */
const OVERHEAD = 128;

const EXPIRY_INTERVAL = 100;

export class HoldQueue<T extends Held> {
  readonly #context: BaseContext;
  readonly #events: HoldEvents<T>;
  readonly #lines = new PrefixMap<Line<T>>();
  readonly #byHost = new FairQueue<Entry<T>>();
  readonly #timer: Timer;
  #bytes = 0;

  constructor(context: BaseContext, events: HoldEvents<T>) {
    this.#context = context;
    this.#events = events;
    this.#timer = new Timer(context.host.clock, () => this.#expire());
  }

  get size(): number {
    return this.#byHost.size;
  }

  get keys(): PrefixTable {
    return this.#lines.table;
  }

  stop(): void {
    this.#timer.stop();
  }

  /** The packets of one key are in their order. */
  all(): T[] {
    return this.#lines.values().flatMap(({ entries }) => entries.map(({ packet }) => packet));
  }

  /**
   * Call this before copying a packet of `host` for `add`. In a full queue, the host with the most
   * packets gives up its oldest. Returns false if there is no room.
   */
  makeRoom(key: Prefix, host: number, length: number): boolean {
    const share = this.#events.isFilling()
      ? Infinity
      : this.#context.settings.hold.packets * SHARE_PER_KEY;
    if ((this.#lines.get(key)?.entries.length ?? 0) >= share) return false;
    while (!this.#fits(length)) {
      const victim = this.#byHost.victimFor(host);
      if (!victim) return false;
      const { line, packet } = victim;
      line.entries.splice(line.entries.indexOf(victim), 1);
      if (line.entries.length === 0) this.#lines.delete(line.key);
      this.#forget(victim);
      this.#events.displaced(packet);
    }
    return true;
  }

  /** `key` is not kept. */
  add(key: Prefix, host: number, packet: T): void {
    let line = this.#lines.get(key);
    if (!line) this.#lines.set(key, line = { key: key.masked(), entries: [] });
    const entry: Entry<T> = { packet, line, place: undefined };
    entry.place = this.#byHost.add(host, entry);
    line.entries.push(entry);
    this.#bytes += packet.bytes.length;
    this.#timer.ensure(EXPIRY_INTERVAL);
  }

  /** Offers the packets inside `within`, or all, in their order. Those that `take` refuses stay. */
  release(take: (packet: T) => boolean, within?: Prefix): void {
    if (this.size === 0 || within && !this.#lines.table.hasAnyIn(within)) return;
    for (const line of this.#lines.values(within)) this.#offer(line, take);
  }

  #fits(length: number): boolean {
    const { packets, bytes } = this.#context.settings.hold;
    if (this.#events.isFilling()) return this.#bytes + length + this.size * OVERHEAD <= bytes;
    return this.size < packets && this.#bytes + length <= bytes;
  }

  #offer({ key, entries }: Line<T>, take: (packet: T) => boolean): void {
    for (const entry of entries.splice(0)) {
      if (take(entry.packet)) this.#forget(entry);
      else entries.push(entry);
    }
    if (entries.length === 0) this.#lines.delete(key);
  }

  #forget({ packet, place }: Entry<T>): void {
    this.#byHost.delete(place!);
    this.#bytes -= packet.bytes.length;
  }

  #expire(): void {
    const { host, settings } = this.#context;
    if (this.#events.isFilling()) return this.#timer.start(EXPIRY_INTERVAL);
    const oldest = host.clock.now() - settings.hold.time;
    const take = (packet: T): boolean => {
      if (packet.since <= oldest) this.#events.expired(packet);
      return packet.since <= oldest;
    };
    for (const line of this.#lines.values()) {
      if (line.entries[0].packet.since <= oldest) this.#offer(line, take);
    }
    if (this.size > 0) this.#timer.start(EXPIRY_INTERVAL);
  }
}
