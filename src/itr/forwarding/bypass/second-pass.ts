/**
 * Native packets that have come into the device on a host that tracks connections. The kernel has
 * settled their NAT for the wrong link. So that is undone, their destination gets a bypass, and they
 * pass the kernel once more from the link that they came on.
 */

import { coalesced, Timer } from "../../../host/clock.ts";
import type { Connection } from "../../../host/connection.ts";
import { type Packet, withBytes } from "../../../host/data-plane.ts";
import { NONE } from "../../../table/columns.ts";
import { concat, copyOf } from "../../../wire/bytes.ts";
import { DATA_HEADER, NO_NONCE, putDataHeader } from "../../../wire/data-header.ts";
import { destinationOffset, familyAt, setTtl, ttlAt } from "../../../wire/ip.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { inverse, translate, type Tuple, tupleKey, tupleOf } from "../../../wire/tuple.ts";
import type { Context } from "../../cache/context.ts";
import { FlowMemory, STRAGGLING } from "./flow-memory.ts";
import type { Judge, JudgeParts, Verdict } from "./judge.ts";
import type { BypassKeeper } from "./keeper.ts";
import type { BypassKernel } from "./kernel.ts";

/** At this many waiting packets, the turn is taken at once and nothing waits any longer. */
const MAX_WAITING = 256;

/** For the mapping in the site's other instances. */
const [RETRY, LONGEST_WAIT] = [10, 1500];

/** The waiting packets of one flow. */
interface Group {
  /** As they came out of the device. */
  readonly tuple: Tuple;
  readonly packets: Packet[];
  readonly since: number;
}

interface Prepared extends Group {
  readonly plan: Verdict;
  /** As they first arrived. */
  readonly before: Tuple;
  readonly isNew: boolean;
}

export class SecondPass {
  readonly #context: Context;
  readonly #judge: Judge;
  readonly #keeper: BypassKeeper;
  readonly #kernel: BypassKernel;
  readonly #groups = new Map<string, Group>();
  readonly #memory = new FlowMemory();
  readonly #passSoon: () => void;
  readonly #retry: Timer;
  #waiting = 0;
  #redirected = 0;
  #redirectedAt = -Infinity;

  constructor({ context }: JudgeParts, judge: Judge, keeper: BypassKeeper, kernel: BypassKernel) {
    this.#context = context;
    this.#judge = judge;
    this.#keeper = keeper;
    this.#kernel = kernel;
    this.#passSoon = coalesced(context.host.clock, () => this.#pass(true));
    this.#retry = new Timer(context.host.clock, () => this.#pass(true));
  }

  /** Allocates only for the few packets that a flow sends before it has its bypass. */
  take(packet: Packet): void {
    const now = this.#context.host.clock.now();
    if (packet.sender && packet.fromPeer && packet.nonce !== NO_NONCE) this.#handBack(packet);
    else if (packet.sender && !(packet.fromPeer && this.#hasRedirected(now))) {
      // The kernel has not seen it yet, and translates it as it comes out of the device.
      this.#kernel.deliver(packet);
    } else if (this.#memory.isLeftAlone(packet.flow, now)) {
      this.#kernel.deliver(packet);
    } else this.#enqueue(packet, now);
  }

  stop(): void {
    this.#retry.stop();
    this.#groups.clear();
  }

  /**
   * A peer has missed, and will send the rest of the flow itself. Its first packets must have the
   * same address and the same firewall, so they go back, without a nonce.
   */
  #handBack(packet: Packet): void {
    const { host, cache, settings } = this.#context;
    const { bytes, ip, length, instance } = packet;
    const at = destinationOffset(bytes, ip);
    const slot = cache.peek(new Prefix(0, 4, 32).load(instance, familyAt(bytes, ip), bytes, at));
    // If neither we nor a resolver can tell the peer, the whole flow comes this way.
    if (slot === NONE || cache.servesStale && !cache.recordAt(slot)) {
      return this.#kernel.deliver(packet);
    }
    const datagram = concat(new Uint8Array(DATA_HEADER), bytes.subarray(ip, ip + length));
    putDataHeader(datagram, 0, instance, NO_NONCE);
    host.send(datagram, packet.sender!, settings.dataPort);
  }

  /** Whether a peer may be handing something back. */
  #hasRedirected(now: number): boolean {
    const { redirected } = this.#context.host.stats.counters;
    if (redirected !== this.#redirected) this.#redirectedAt = now;
    this.#redirected = redirected;
    return now - this.#redirectedAt < STRAGGLING;
  }

  #enqueue(packet: Packet, now: number): void {
    const bytes = copyOf(packet.bytes, packet.ip, packet.ip + packet.length);
    const tuple = tupleOf(bytes);
    const key = this.#memory.keyOf(bytes, tuple);
    const group = this.#groups.get(key) ?? { tuple, packets: [], since: now };
    this.#groups.set(key, group);
    group.packets.push(withBytes(packet, bytes));
    if (++this.#waiting >= MAX_WAITING) this.#pass(false);
    else this.#passSoon();
  }

  /**
   * A packet that takes a bypass while its flow has the old entry leaves untranslated. So entries go
   * before the routes come, and once more after, for those that a packet has made again meanwhile.
   */
  #pass(mayWait: boolean): void {
    const now = this.#context.host.clock.now();
    const prepared: Prepared[] = [];
    for (const [key, group] of this.#groups) {
      const { tuple: { destination }, packets: [{ instance }], since } = group;
      if (
        mayWait && now - since < LONGEST_WAIT && this.#judge.awaitsOthers(destination, instance)
      ) {
        this.#judge.touch(destination);
        this.#retry.ensure(RETRY);
        continue;
      }
      this.#groups.delete(key);
      this.#waiting -= group.packets.length;
      const ready = this.#prepare(key, group, now);
      if (ready) prepared.push(ready);
      else this.#refuse(group, now);
    }
    const opened = prepared.filter((group) => {
      const { plan, tuple } = group;
      if (!this.#keeper.open(plan, tuple.destination)) return this.#refuse(group, now);
      if (group.isNew) this.#forgetUnanswered(tuple, false);
      return true;
    });
    for (const group of opened) this.#replay(group);
  }

  #prepare(key: string, group: Group, now: number): Prepared | undefined {
    const { tuple, packets: [{ sender }] } = group;
    const plan = this.#keeper.plan(tuple.destination);
    if (!plan) return undefined;
    const recent = this.#memory.recall(key, now);
    const connection = this.#forgetUnanswered(tuple, !recent && !sender);
    const tracked = connection && connection[isOriginal(connection, tuple) ? "original" : "reply"];
    // What a peer sends has passed our kernel only if that knows it.
    const before = tracked ?? recent ?? (sender ? undefined : tuple);
    if (!before || !this.#judge.siteOf(before.source)) return undefined;
    this.#memory.remember(key, before, now);
    return { ...group, plan, before, isNew: !recent };
  }

  /** Returns the connection that a packet with `tuple` belongs to, as it was. */
  #forgetUnanswered(tuple: Tuple, likely: boolean): Connection | undefined {
    // Whatever NAT has done, a packet leaves as the inverse of what the other end is to send.
    const connection = this.#kernel.find(inverse(tuple), likely);
    if (!connection || connection.replied || connection.expected) return connection;
    if (isOriginal(connection, tuple) && this.#judge.siteOf(connection.original.source)) {
      this.#kernel.forget(connection);
    }
    return connection;
  }

  #replay({ tuple, packets, before, isNew }: Prepared): void {
    for (const { bytes } of packets) {
      translate(bytes, before);
      // The kernel counts this hop again. A packet that keeps coming back must still run out.
      if (isNew) setTtl(bytes, 0, Math.min(255, ttlAt(bytes, 0) + 1));
    }
    if (
      this.#kernel.replay(packets.map(({ bytes }) => bytes), { ...tuple, source: before.source })
    ) {
      return;
    }
    for (const packet of packets) this.#kernel.deliver(packet);
  }

  #refuse({ packets }: Group, now: number): false {
    for (const packet of packets) {
      this.#memory.leaveAlone(packet.flow, now);
      this.#kernel.deliver(packet);
    }
    return false;
  }
}

function isOriginal({ reply }: Connection, leaving: Tuple): boolean {
  return tupleKey(reply) === tupleKey(inverse(leaving));
}
