/**
 * The Map-Server's side of publish/subscribe (RFC 9437), with pre-shared keys.
 *
 * A Map-Request with the N bit creates a `Subscription` to the mapping that answers it, and is
 * confirmed by a Map-Notify. The publisher listens to the registry's journal, and for each change
 * queues the prefix in the `Outbox` of every subscription that it affects. The records are read
 * only when the Map-Notify is sent, so several changes of a prefix become one message.
 *
 * Each subscription keeps a digest of the answer that its subscriber has. After a restart or a
 * hand-over, the first sweep compares that digest with the present answer, and publishes any
 * difference. Later sweeps only end the subscriptions that have expired.
 */

import { Timer } from "../../host/clock.ts";
import type { Host } from "../../host/host.ts";
import { type Job, Jobs } from "../../host/jobs.ts";
import { Repeats } from "../../host/repeats.ts";
import type { Asked, ReplyPath } from "../../host/replier.ts";
import { NONE } from "../../table/columns.ts";
import type { Change } from "../../table/journal.ts";
import { meansUnregistered } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { Key } from "../../wire/auth.ts";
import { LocatorSet } from "../../wire/locators.ts";
import { Prefix } from "../../wire/prefix.ts";
import { isCanary, subscribedPrefix, subscriptionTime } from "../../wire/pubsub.ts";
import { Action, digestOfAll, type Mapping, mapping } from "../../wire/record.ts";
import type { Registry } from "../registry.ts";
import type { Configured, Subscriber } from "../settings.ts";
import { type NotifySource, Outbox, type PendingChange } from "./outbox.ts";
import {
  IN_STEP,
  subscriberIdOf,
  type Subscription,
  Subscriptions,
  UNKNOWN,
} from "./subscriptions.ts";

const MAX_EXCLUDED = 64;
const MAX_CANARIES = 65_536;

/** The subscriptions in one slice of a sweep. */
const SLICE = 512;
const SWEEP_INTERVAL = 60_000;

/** What a proxy reply for `eid` would hold, with the best match last. */
export type Answerer = (eid: Prefix, room: number) => Mapping[];

export class Publisher implements NotifySource {
  readonly subscriptions: Subscriptions = new Subscriptions();
  readonly outbox: Outbox;

  /** When a subscription was last declined for lack of room. */
  crowdedAt = -Infinity;

  readonly #host: Host;
  readonly #declines: Repeats;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #answer: Answerer;
  readonly #timer: Timer;
  readonly #jobs: Jobs;
  /** The next sweep also looks for what has changed since an earlier process last published. */
  #compares = true;

  constructor(host: Host, server: Configured, registry: Registry, answer: Answerer) {
    this.#host = host;
    this.#declines = new Repeats(host.clock);
    this.#server = server;
    this.#registry = registry;
    this.#answer = answer;
    this.outbox = new Outbox(host, this.subscriptions, this);
    this.#jobs = new Jobs(host.clock);
    this.#timer = new Timer(host.clock, () => this.#jobs.run(this.#sweep()));
  }

  /** Subscriptions have come from their file, which may be long after the start. */
  loaded(): void {
    this.#compares = true;
    this.#timer.start(0);
  }

  /** At the start and after a reload. */
  review(): void {
    const { listeners } = this.#registry.journal;
    if (this.#server.settings.subscribers.size > 0) listeners.add(this.#changed);
    else listeners.delete(this.#changed);
    if (this.subscriptions.byPrefix.size > 0) this.#timer.start(0);
    else this.#compares = false;
  }

  stop(): void {
    this.#timer.stop();
    this.#jobs.stop();
    this.outbox.stop();
  }

  keyFor({ to }: Subscription): Key | undefined {
    return this.#subscriberAt(to)?.key;
  }

  /** Whether there is room for one more subscription from `from`. */
  admits(from: Address, prefix: Prefix): boolean {
    const { subscriptions } = this;
    if (isCanary(prefix)) return subscriptions.canaries < MAX_CANARIES;
    return subscriptions.size < this.#server.settings.maxSubscriptions &&
      subscriptions.countOf(from) < (this.#subscriberAt(from)?.maxSubscriptions ?? 0);
  }

  /** Returns false if the subscription is declined, and `eid` gets a plain answer. */
  subscribe({ request, from }: Asked, { to, port, service }: ReplyPath, eid: Prefix): boolean {
    const { subscriptions } = this;
    const xtrId = request.identity?.xtrId.toHex();
    const stranger = [from, to].find((each) => !this.#subscriberAt(each));
    if (stranger) return this.#decline(to, `${stranger} is not in server.subscribers`);
    if (!xtrId) return this.#decline(to, "it names no xTR-ID");
    // A third party may not subscribe in an agent's name: the Map-Notifies would bear nonces of its
    // choice, and the agent would then take the real ones for replays.
    if (!to.equals(from) && subscriptions.isAgentAt(to)) {
      return this.#decline(to, `it came from ${from}, but that agent subscribes for itself`);
    }
    const subscriberId = subscriberIdOf({ xtrId, from });
    if (this.#isReplay(eid, subscriberId, request.nonce, from)) return true;
    const records = this.#answer(eid, this.outbox.roomFor({ to }));
    const prefix = subscribedPrefix(eid, records);
    const before = subscriptions.get(prefix, subscriberId);
    // Another record of this request has drawn the same answer.
    if (request.eids.length > 1 && before?.nonce === request.nonce) return true;
    if (!before && !this.admits(from, prefix)) {
      this.crowdedAt = this.#host.clock.now();
      return this.#decline(to, "there is no room; raise max_subscriptions");
    }
    const subscription: Subscription = {
      prefix,
      xtrId,
      from,
      asked: eid.masked(),
      to,
      port,
      service,
      // Two hosts of one prefix have nonces of their own, and the subscriber knows the greater.
      nonce: before && before.nonce > request.nonce ? before.nonce : request.nonce,
      until: before?.until ?? 0,
      digest: digestOfAll(records),
      nonceState: "current",
      kind: "temporary",
      target: this.#registry.table.find(prefix) === NONE ? "range" : "mapping",
      acknowledged: before?.acknowledged ?? false,
      excluded: [],
    };
    // A subscription that is wider than its answer has no TTL to go by. It ends when the subscriber
    // stops acknowledging.
    if (!records.at(-1)!.eid.covers(eid)) {
      subscription.kind = "lasting";
      subscription.until = Infinity;
      subscription.digest = IN_STEP;
    }
    this.#prolong(subscription, records);
    subscriptions.add(subscription);
    for (const other of subscriptions.over(eid, subscriberId)) {
      other.excluded = other.excluded.filter((each) => !each.equals(eid));
    }
    this.outbox.confirm(subscription, request.nonce, records, before);
    this.#timer.ensure(SWEEP_INTERVAL);
    return true;
  }

  /** A Map-Request with the N bit and no ITR-RLOC. */
  unsubscribe({ request, from, replyPort, service }: Asked): void {
    const { subscriptions } = this;
    const { nonce, eids, notify, identity } = request;
    const xtrId = identity?.xtrId.toHex();
    if (!xtrId || !this.#subscriberAt(from)) return void this.#host.stats.drops.untrusted_source++;
    const subscriberId = subscriberIdOf({ xtrId, from });
    eids.forEach((eid, index) => {
      if (
        !notify![index] || !(eid instanceof Prefix) ||
        this.#isReplay(eid, subscriberId, nonce, from)
      ) {
        return;
      }
      const named = subscriptions.named(eid, subscriberId);
      const found = named ?? subscriptions.over(eid, subscriberId)[0];
      if (!found || !named && found.excluded.length >= MAX_EXCLUDED) return;
      if (named) this.outbox.end(Object.assign(named, { nonce }));
      else if (found.excluded.some((each) => each.equals(eid))) return;
      else {
        found.excluded.push(eid.masked());
        subscriptions.changed(found);
      }
      const sender = { ...found, to: from, port: replyPort, service };
      this.outbox.notify(sender, nonce, [mapping(eid, 0)]);
    });
  }

  recordsFor(subscription: Subscription, { prefix, change }: PendingChange): Mapping[] {
    const listed = this.#registry.table.find(prefix) !== NONE;
    const own = prefix.equals(subscription.prefix);
    if (own && listed) subscription.target = "mapping";
    // A mapping that has gone is sent as a withdrawal. Sent under its prefix, the covering record
    // would look like a move.
    const records = listed || change === "written" && own && subscription.target === "range"
      ? this.#within(subscription, prefix)
      : [withdrawal(prefix, change)];
    const digest = own ? digestOfAll(records) : UNKNOWN;
    // A registered mapping is sent even with the same digest, since its TTL may have changed.
    if (!listed && digest !== UNKNOWN && digest === subscription.digest) return [];
    subscription.digest = subscription.until === Infinity ? IN_STEP : digest;
    this.#prolong(subscription, records);
    for (const { eid } of records) eid.wrapped = subscription.asked.wrapped;
    return records;
  }

  /** The answer for `prefix`, cut to that prefix, since changes outside it would not be published. */
  #within(subscription: Subscription, prefix: Prefix): Mapping[] {
    const answer = this.#answer(
      Object.assign(prefix.masked(), { wrapped: subscription.asked.wrapped }),
      this.outbox.roomFor(subscription),
    );
    const around = answer.find(({ eid }) => eid.covers(prefix));
    // The prefix's more-specifics do not fit in a message, so the subscriber must ask for the parts
    // that it needs.
    if (!around) return [withdrawal(prefix, "lapsed")];
    const inside = answer.filter(({ eid }) => eid.length > prefix.length && prefix.covers(eid));
    return [...inside, { ...around, eid: prefix.masked() }];
  }

  #prolong(subscription: Subscription, records: readonly Mapping[]): void {
    const positive = records.some(({ locators }) => locators.count > 0);
    if (positive) subscription.kind = "lasting";
    subscription.until = Math.max(
      subscription.until,
      this.#host.clock.now() + subscriptionTime(records),
    );
  }

  #decline(to: Address, reason: string): false {
    this.#host.stats.counters.subscriptions_declined++;
    if (this.#server.settings.subscribers.size > 0 && this.#declines.isNews(`${to} ${reason}`)) {
      this.#host.log("subscription_problem", `declined a subscription of ${to}: ${reason}`);
    }
    return false;
  }

  #subscriberAt(address: Address): Subscriber | undefined {
    return this.#server.settings.subscribers.match(Prefix.of(address));
  }

  #isReplay(eid: Prefix, subscriberId: string, nonce: bigint, from: Address): boolean {
    if (nonce > (this.subscriptions.lastNonce(eid, subscriberId) ?? -1n)) return false;
    this.#host.stats.drops.replayed_subscription++;
    this.#host.log(
      "replay",
      `dropped a subscription of ${from} to ${eid}: its nonce has not grown`,
    );
    return true;
  }

  /**
   * Queues a change for the subscriptions that cover `prefix`, and for the ranges inside it. The
   * registry is in the midst of a change, so no record is read yet.
   */
  readonly #changed = (prefix: Prefix, change: Change): void => {
    const { subscriptions, outbox } = this;
    if (subscriptions.size === 0) return;
    for (const slot of [...subscriptions.covering(prefix)]) {
      for (const each of subscriptions.at(slot)) {
        if (!each.excluded.some((excluded) => excluded.covers(prefix))) {
          outbox.enqueue(each, { prefix, change });
        }
      }
    }
    const { table } = this.#registry;
    for (const slot of subscriptions.byPrefix.table.slots(prefix)) {
      const part = subscriptions.byPrefix.table.prefixOf(slot);
      const best = table.match(part);
      if (part.length === prefix.length || best !== NONE && table.lengthOf(best) > prefix.length) {
        continue;
      }
      // If no mapping covers the range any more, the range is withdrawn or has lapsed with
      // `prefix`.
      const pending: PendingChange = { prefix: part, change: best === NONE ? change : "written" };
      for (const each of subscriptions.at(slot)) {
        if (each.target === "range") outbox.enqueue(each, pending);
      }
    }
  };

  *#sweep(): Job {
    const compares = this.#compares;
    this.#compares = false;
    let count = 0;
    for (const each of this.subscriptions.all()) {
      if (++count % SLICE === 0) yield;
      const now = this.#host.clock.now();
      if (!this.subscriptions.has(each)) continue;
      const abandoned = each.until === Infinity && !each.acknowledged &&
        !this.outbox.isBehind(each);
      if (abandoned || each.until <= now || !this.keyFor(each)) this.outbox.end(each);
      else if (compares) this.#compare(each);
    }
    if (this.subscriptions.byPrefix.size > 0) this.#timer.ensure(SWEEP_INTERVAL);
  }

  #compare(subscription: Subscription): void {
    const { prefix, digest } = subscription;
    if (digest === IN_STEP) return;
    const records = this.#within(subscription, prefix);
    // "Unregistered" is not published: just after a start, that is also the answer for live sites.
    if (meansUnregistered(records.at(-1)!) || digestOfAll(records) === digest) return;
    this.outbox.enqueue(subscription, { prefix, change: "written" });
  }
}

/**
 * A record with TTL 0. The action Send-Map-Request says that the mapping has only lapsed, so its
 * ETR may be up.
 */
function withdrawal(prefix: Prefix, change: Change): Mapping {
  const action = Action[change === "withdrawn" ? "no-action" : "send-map-request"];
  return mapping(prefix.masked(), 0, LocatorSet.EMPTY, action);
}
