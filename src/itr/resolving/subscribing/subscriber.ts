/**
 * The agent's side of publish/subscribe (RFC 9437), with pre-shared keys.
 *
 * A Map-Request to a resolver that takes subscriptions has the N bit, and is answered by a Map-
 * Notify. That resolver then publishes each change of the mapping. This file checks each Map-
 * Notify, acknowledges it, and hands its records to the map-cache. subscriptions.ts keeps what each
 * resolver has confirmed, and canaries.ts finds out when a resolver has lost it.
 */

import type { Checkpoint } from "../../../session/hand-over/checkpoints.ts";
import type { Address } from "../../../wire/address.ts";
import {
  decodeMapNotify,
  encodeMapNotify,
  isSignedBy,
  type MapNotify,
} from "../../../wire/map-register.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { isCanary, isRefusal, subscribedPrefix, subscriptionTime } from "../../../wire/pubsub.ts";
import { Action, isMapping, type Mapping } from "../../../wire/record.ts";
import { parsePrefix } from "../../../wire/text.ts";
import type { Context } from "../../cache/context.ts";
import { RequestInFlight } from "../in-flight.ts";
import type { ResolverSet } from "../resolver-set.ts";
import type { Resolver } from "../resolver.ts";
import { mappingsIn } from "../source-dest-records.ts";
import type { ResolverSubscriptions, Subscription } from "./subscriptions.ts";

/** A Map-Notify, as it came. */
interface Notice {
  readonly bytes: Uint8Array;
  readonly notify: MapNotify;
  readonly from: Address;
}

/** A resolver at which requests subscribe. */
type Publishing = Resolver & { readonly subscriptions: ResolverSubscriptions };

export class Subscriber {
  readonly #context: Context;
  readonly #resolvers: ResolverSet;

  constructor(context: Context, resolvers: ResolverSet) {
    this.#context = context;
    this.#resolvers = resolvers;
  }

  /** After a crash nothing is confirmed, so each mapping is subscribed to anew when it is used. */
  readonly checkpoint: Checkpoint<"subscriptions"> = {
    name: "subscriptions",
    plannedOnly: true,
    early: true,
    save: () =>
      this.#publishers.map(({ settings, subscriptions: { state, canaries, confirmed } }) => ({
        address: `${settings.address}`,
        state,
        canaries: canaries.subscribed,
        held: confirmed.values().map((
          { prefix, nonce, until },
        ) => [`${prefix}`, `${nonce}`, until]),
      })),
    restore: (saved, { shift }) => {
      for (const { address, state, canaries, held } of saved) {
        const { subscriptions } = this.#publishers.find(({ settings }) =>
          `${settings.address}` === address
        ) ?? {};
        if (!subscriptions) continue;
        subscriptions.state = state;
        subscriptions.canaries.subscribed = canaries;
        for (const [prefix, nonce, until] of held) {
          subscriptions.add(parsePrefix(prefix), BigInt(nonce), until + shift);
        }
      }
    },
  };

  get #publishers(): Publishing[] {
    return this.#resolvers.all.filter((each): each is Publishing =>
      each.subscriptions !== undefined
    );
  }

  /** Whether the Map-Notify has to do with a subscription. Otherwise it is for the ETR. */
  takeNotify(bytes: Uint8Array, from: Address): boolean {
    const publishers = this.#publishers;
    if (publishers.length === 0) return false;
    const notify = decodeMapNotify(bytes);
    const notice = { bytes, notify, from };
    const mappings = mappingsIn(notify.records);
    const request = this.#context.pending.get(notify.nonce);
    const subscribing = request instanceof RequestInFlight && request.subscribes
      ? request
      : undefined;
    for (const resolver of publishers) {
      if (resolver.subscriptions.canaries.awaits(notify.nonce)) this.#takeCanary(resolver, notice);
      else if (subscribing?.question.target === resolver) {
        this.#takeConfirmation(resolver, notice, subscribing, mappings);
      } else continue;
      return true;
    }
    const [first] = mappings;
    if (!first) return false;
    for (const resolver of publishers) {
      const subscription = resolver.subscriptions.find(first.eid, notify.nonce);
      if (!subscription) continue;
      this.#takePublication(resolver, subscription, notice, mappings);
      return true;
    }
    return !this.#context.settings.database.match(first.eid) && this.#takeStray(notice, mappings);
  }

  /** Tells the map-cache that the answers of `resolver` are no longer all subscribed to. */
  reportLost(resolver: Resolver, within?: Prefix): void {
    const covers = (eid: Prefix): boolean => resolver.subscriptions?.covers(eid) === true;
    this.#context.cacheOwner.apply({
      kind: "subscriptions-lost",
      resolver: resolver.settings.address,
      within,
      covers,
    });
  }

  /** Counts one that has a wrong MAC. */
  #check(
    { subscriptions: { key } }: Publishing,
    { bytes, notify }: Notice,
  ): "active" | "unsigned" | "wrong key" {
    if (isSignedBy(key, bytes, notify)) return "active";
    if (notify.auth.mac.length === 0) return "unsigned";
    this.#context.host.stats.drops.bad_auth++;
    return "wrong key";
  }

  #acknowledge({ subscriptions: { key } }: Publishing, { notify, from }: Notice): void {
    const { host } = this.#context;
    const signed = notify.auth.mac.length > 0;
    const auth = signed ? key.blank(notify.auth.algorithm) : notify.auth;
    const ack = encodeMapNotify({ ...notify, auth, ack: true });
    const resolver = this.#resolvers.all.find(({ settings }) => settings.address.equals(from));
    host.send(signed ? key.sign(ack) : ack, from, resolver?.settings.port ?? host.controlPort);
  }

  #takeCanary(resolver: Publishing, notice: Notice): void {
    const outcome = this.#check(resolver, notice);
    const renewed = resolver.subscriptions.canaries.take(notice.notify.nonce, outcome);
    if (outcome !== "active") return;
    if (renewed) this.#acknowledge(resolver, notice);
    resolver.heard();
  }

  #takeConfirmation(
    resolver: Publishing,
    notice: Notice,
    request: RequestInFlight,
    mappings: readonly Mapping[],
  ): void {
    const { nonce, records } = notice.notify;
    if (this.#check(resolver, notice) !== "active") return request.askPlainly();
    const until = this.#context.host.clock.now() + subscriptionTime(mappings);
    resolver.subscriptions.add(subscribedPrefix(request.question.eids[0], mappings), nonce, until);
    this.#acknowledge(resolver, notice);
    request.subscribes = false;
    request.answered({ nonce, records });
  }

  #takePublication(
    resolver: Publishing,
    subscription: Subscription,
    notice: Notice,
    mappings: readonly Mapping[],
  ): void {
    const { host } = this.#context;
    const { nonce, records } = notice.notify;
    const outcome = this.#check(resolver, notice);
    if (outcome === "unsigned") host.stats.drops.bad_auth++;
    if (outcome !== "active") return;
    if (nonce < subscription.nonce) {
      host.stats.drops.replayed_subscription++;
      return host.log(
        "replay",
        `dropped a Map-Notify of ${notice.from} for ${subscription.prefix}: its nonce has not grown`,
      );
    }
    if (
      nonce === subscription.nonce &&
      records.every((each) => isRefusal(each) && each.action === Action["drop-auth-failure"])
    ) {
      resolver.subscriptions.confirmed.delete(subscription.prefix);
      return this.reportLost(resolver, subscription.prefix);
    }
    // With the same nonce it is a repeat: our acknowledgement was lost.
    this.#acknowledge(resolver, notice);
    if (nonce === subscription.nonce) return;
    subscription.nonce = nonce;
    subscription.until = Math.max(
      subscription.until,
      host.clock.now() + subscriptionTime(mappings),
    );
    host.stats.counters.publications_received++;
    const [first] = this.#resolvers.all;
    // The first resolver's word goes before that of the others, and only a request gets all records.
    const believed = (resolver === first || first.state !== "up") && records.every(isMapping);
    this.#apply(resolver, mappings, believed);
  }

  /**
   * It is for a subscription of an earlier process, or from a Map-Server that signs none. Like an
   * SMR, it only makes us ask. That also renews the subscription.
   */
  #takeStray(notice: Notice, mappings: readonly Mapping[]): boolean {
    const { host, replier } = this.#context;
    const { bytes, notify, from } = notice;
    const resolver = this.#publishers.find(({ settings, subscriptions: { key, state } }) =>
      state === "unsigned"
        ? notify.auth.mac.length === 0 && settings.address.equals(from)
        : isSignedBy(key, bytes, notify)
    );
    if (!resolver || !replier.admit(from)) return resolver !== undefined;
    if (resolver.subscriptions.state === "unsigned") this.#acknowledge(resolver, notice);
    else host.stats.drops.unknown_nonce++;
    this.#apply(resolver, mappings.filter(({ eid }) => !isCanary(eid)), false);
    return true;
  }

  #apply({ settings }: Resolver, records: readonly Mapping[], believed: boolean): void {
    this.#context.cacheOwner.apply({
      kind: "publication",
      records,
      source: settings.address,
      believed,
    });
  }
}
