/** Sends Map-Notifies to subscribers: paced, in order, and repeated until acknowledged. */

import { Timer } from "../../host/clock.ts";
import { type Host, messageRoom } from "../../host/host.ts";
import type { Change } from "../../table/journal.ts";
import type { Key } from "../../wire/auth.ts";
import { LocatorSet } from "../../wire/locators.ts";
import {
  encodeMapNotify,
  isSignedBy,
  type MapNotify,
  NOTIFY_WAITS,
} from "../../wire/map-register.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action, type Mapping, mapping, MAX_RECORDS, sizeOf } from "../../wire/record.ts";
import { type Subscription, type Subscriptions, UNKNOWN } from "./subscriptions.ts";

/** A Map-Notify before its records, at most. */
const NOTIFY_HEADER = 48;

/** Changes that wait, for all subscribers together. */
const MAX_PENDING = 262_144;

/** At most this many messages go out in each `PACE`: 10,000 a second. */
const BURST = 50;
const PACE = 5;
const RETRANSMIT_CHECK = 250;

/** A restored nonce jumps by this much: more than the last process can have used since it saved. */
const NONCE_JUMP = 4096n;

export interface PendingChange {
  readonly prefix: Prefix;
  readonly change: Change;
}

/** What the outbox needs to know of the Map-Server. */
export interface NotifySource {
  keyFor(subscription: Subscription): Key | undefined;
  /** The records that tell of a change. There are none if the subscriber knows already. */
  recordsFor(subscription: Subscription, pending: PendingChange): Mapping[];
}

interface Sent {
  readonly nonce: bigint;
  readonly records: readonly Mapping[];
  readonly pending: readonly PendingChange[];
  readonly tries: number;
  readonly dueAt: number;
}

export class Outbox {
  readonly #host: Host;
  readonly #subscriptions: Subscriptions;
  readonly #source: NotifySource;
  readonly #pending = new Map<Subscription, Map<string, PendingChange>>();
  #pendingCount = 0;
  /** The subscriptions that may have a message to send now. */
  readonly #ready = new Set<Subscription>();
  /**
   * The unacknowledged message of each subscription. There is only one, since the subscriber would
   * take a repeat that follows a later nonce for a replay.
   */
  readonly #sent = new Map<Subscription, Sent>();
  readonly #byNonce = new Map<bigint, Set<Subscription>>();
  readonly #pacer: Timer;
  readonly #retransmitTimer: Timer;

  constructor(host: Host, subscriptions: Subscriptions, source: NotifySource) {
    this.#host = host;
    this.#subscriptions = subscriptions;
    this.#source = source;
    this.#pacer = new Timer(host.clock, () => this.#flush());
    this.#retransmitTimer = new Timer(host.clock, () => this.#findOverdue());
  }

  stop(): void {
    this.#pacer.stop();
    this.#retransmitTimer.stop();
  }

  /** The bytes for the records of one message. */
  roomFor({ to }: Pick<Subscription, "to">): number {
    return messageRoom(this.#host, to) - NOTIFY_HEADER;
  }

  /** Whether a change for the subscriber is still queued or unacknowledged. */
  isBehind(subscription: Subscription): boolean {
    return this.#pending.has(subscription) || this.#sent.has(subscription);
  }

  enqueue(subscription: Subscription, pending: PendingChange): void {
    if (this.#pendingCount >= MAX_PENDING) {
      this.#host.stats.drops.table_full++;
      return this.#cancel(subscription);
    }
    this.#queue(subscription, pending);
    this.#subscriptions.changed(subscription);
    this.#ready.add(subscription);
    this.#pacer.ensure(0);
  }

  /**
   * Confirms `subscription`, which takes over the pending changes of the one that it has
   * `replaced`.
   */
  confirm(
    subscription: Subscription,
    nonce: bigint,
    records: readonly Mapping[],
    replaced?: Subscription,
  ): void {
    const open = replaced
      ? [...this.#sent.get(replaced)?.pending ?? [], ...this.#pending.get(replaced)?.values() ?? []]
      : [];
    if (replaced) this.#forget(replaced);
    const pending = [{ prefix: subscription.prefix, change: "written" as const }];
    this.#transmit(subscription, { nonce, records, pending, tries: 0 });
    for (const each of open) {
      if (!each.prefix.equals(subscription.prefix)) this.enqueue(subscription, each);
    }
  }

  end(subscription: Subscription): void {
    this.#forget(subscription);
    this.#subscriptions.remove(subscription);
  }

  /** Whether the Map-Notify-Ack was expected. */
  takeAck(bytes: Uint8Array, ack: MapNotify): boolean {
    const subscription = this.#byNonce.get(ack.nonce)?.values().find((each) => {
      const [first] = this.#sent.get(each)!.records;
      const key = this.#source.keyFor(each);
      return `${(ack.records[0] ?? first).eid}` === `${first.eid}` && key &&
        isSignedBy(key, bytes, ack);
    });
    if (!subscription) return false;
    subscription.acknowledged = true;
    this.#settle(subscription);
    return true;
  }

  /** Sends a Map-Notify once. */
  notify(subscription: Subscription, nonce: bigint, records: readonly Mapping[]): void {
    const key = this.#source.keyFor(subscription);
    if (!key) return;
    const { to, port, service } = subscription;
    this.#host.send(
      key.sign(encodeMapNotify({ nonce, auth: key.blank(), records })),
      to,
      port,
      service,
    );
  }

  #queue(subscription: Subscription, pending: PendingChange): void {
    const all = this.#pending.get(subscription) ?? new Map<string, PendingChange>();
    this.#pendingCount -= all.size;
    this.#pendingCount += all.set(pending.prefix.key, pending).size;
    this.#pending.set(subscription, all);
  }

  #flush(): void {
    let room = BURST;
    for (const subscription of this.#ready) {
      if (room-- === 0) return this.#pacer.start(PACE);
      this.#ready.delete(subscription);
      const sent = this.#sent.get(subscription);
      if (!this.#publish(subscription, sent) && sent && sent.dueAt <= this.#host.clock.now()) {
        this.#repeat(subscription, sent);
      }
    }
  }

  /**
   * Sends the pending changes, and returns whether there were any to send. They do not wait for the
   * acknowledgement of `sent`: the new message has its changes too, and replaces it.
   */
  #publish(subscription: Subscription, sent: Sent | undefined): boolean {
    const waiting = this.#pending.get(subscription);
    if (!waiting) return false;
    const pending = sent?.pending.filter(({ prefix }) => !waiting.has(prefix.key)) ?? [];
    if (sent) subscription.digest = UNKNOWN;
    const records = pending.flatMap((each) => this.#source.recordsFor(subscription, each));
    const fits = (more: readonly Mapping[]): boolean =>
      sizeOf(records) + sizeOf(more) <= this.roomFor(subscription) &&
      records.length + more.length <= MAX_RECORDS;
    if (!fits([])) return false;
    const taken: PendingChange[] = [];
    for (const each of waiting.values()) {
      const more = this.#source.recordsFor(subscription, each);
      if (records.length > 0 && !fits(more)) {
        subscription.digest = UNKNOWN;
        break;
      }
      records.push(...more);
      taken.push(each);
    }
    if (taken.length === 0) return false;
    for (const { prefix } of taken) waiting.delete(prefix.key);
    this.#pendingCount -= taken.length;
    if (waiting.size === 0) this.#pending.delete(subscription);
    if (records.length === 0) return false;
    const step = subscription.nonceState === "restored" ? NONCE_JUMP : 1n;
    subscription.nonce = BigInt.asUintN(64, subscription.nonce + step);
    subscription.nonceState = "current";
    this.#host.stats.counters.publications_sent++;
    const { nonce } = subscription;
    this.#transmit(subscription, {
      nonce,
      records,
      pending: [...pending, ...taken],
      tries: sent?.tries ?? 0,
    });
    return true;
  }

  #repeat(subscription: Subscription, sent: Sent): void {
    if (sent.tries < NOTIFY_WAITS.length) {
      return this.#transmit(subscription, { ...sent, tries: sent.tries + 1 });
    }
    // lispers.net takes every Map-Notify and acknowledges none.
    if (subscription.acknowledged) this.#cancel(subscription);
    else this.#settle(subscription);
  }

  /**
   * Ends the subscription with a last notice, after which the subscriber can subscribe again (RFC
   * 9437 section 5).
   */
  #cancel(subscription: Subscription): void {
    const notice = mapping(subscription.prefix, 0, LocatorSet.EMPTY, Action["drop-auth-failure"]);
    this.notify(subscription, subscription.nonce, [notice]);
    this.#host.stats.counters.subscriptions_cancelled++;
    this.end(subscription);
  }

  #transmit(subscription: Subscription, sent: Omit<Sent, "dueAt">): void {
    const { nonce, records, tries } = sent;
    this.#clearSent(subscription);
    const dueAt = this.#host.clock.now() + (NOTIFY_WAITS[tries] ?? NOTIFY_WAITS[0]);
    this.#sent.set(subscription, { ...sent, dueAt });
    this.#byNonce.set(nonce, (this.#byNonce.get(nonce) ?? new Set()).add(subscription));
    this.#subscriptions.changed(subscription);
    this.notify(subscription, nonce, records);
    this.#retransmitTimer.ensure(RETRANSMIT_CHECK);
  }

  #settle(subscription: Subscription): void {
    this.#clearSent(subscription);
    this.#subscriptions.changed(subscription);
    if (!this.#pending.has(subscription)) return;
    this.#ready.add(subscription);
    this.#pacer.ensure(0);
  }

  #clearSent(subscription: Subscription): void {
    const sent = this.#sent.get(subscription);
    if (!sent) return;
    const alike = this.#byNonce.get(sent.nonce)!;
    alike.delete(subscription);
    if (alike.size === 0) this.#byNonce.delete(sent.nonce);
    this.#sent.delete(subscription);
  }

  #forget(subscription: Subscription): void {
    this.#clearSent(subscription);
    this.#pendingCount -= this.#pending.get(subscription)?.size ?? 0;
    this.#pending.delete(subscription);
    this.#ready.delete(subscription);
  }

  #findOverdue(): void {
    const now = this.#host.clock.now();
    for (const [subscription, { dueAt }] of this.#sent) {
      if (dueAt <= now) this.#ready.add(subscription);
    }
    if (this.#ready.size > 0) this.#pacer.ensure(0);
    if (this.#sent.size > 0) this.#retransmitTimer.start(RETRANSMIT_CHECK);
  }
}
