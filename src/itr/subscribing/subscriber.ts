/** The agent's side of publish/subscribe (RFC 9437), with pre-shared keys. */

import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import type { Address } from "../../wire/address.ts";
import {
  decodeMapNotify,
  encodeMapNotify,
  isSignedBy,
  type MapNotify,
} from "../../wire/map-register.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isCanary, isRefusal, subscribedPrefix, subscriptionTime } from "../../wire/pubsub.ts";
import { Action, isMapping, type Mapping } from "../../wire/record.ts";
import { parsePrefix } from "../../wire/text.ts";
import { importAnswer } from "../cache/answers.ts";
import { State } from "../cache/states.ts";
import type { Context } from "../context.ts";
import type { Freshness } from "../freshness/freshness.ts";
import type { RequestsInFlight, Subscribing } from "../resolving/in-flight.ts";
import { mappingsIn } from "../resolving/keyed-records.ts";
import type { Resolver, ResolverSet } from "../resolving/resolver-set.ts";
import { ResolverSubscriptions, type Subscription } from "./subscriptions.ts";

/** A Map-Notify, as it came. */
interface Notice {
  readonly bytes: Uint8Array;
  readonly notify: MapNotify;
  readonly from: Address;
}

export class Subscriber implements Subscribing {
  links: ResolverSubscriptions[] = [];

  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #flights: RequestsInFlight;
  readonly #freshness: Freshness;
  #running = false;

  constructor(
    context: Context,
    resolvers: ResolverSet,
    flights: RequestsInFlight,
    freshness: Freshness,
  ) {
    this.#context = context;
    this.#resolvers = resolvers;
    this.#flights = flights;
    this.#freshness = freshness;
  }

  /** After a crash nothing is confirmed, so each mapping is subscribed to anew when it is used. */
  readonly checkpoint: Checkpoint<"subscriptions"> = {
    name: "subscriptions",
    plannedOnly: true,
    early: true,
    save: () =>
      this.links.map(({ resolver, state, canaries, held }) => ({
        address: `${resolver.settings.address}`,
        state,
        canaries: canaries.held,
        held: held.values().map(({ prefix, nonce, until }) => [`${prefix}`, `${nonce}`, until]),
      })),
    restore: (saved, { shift }) => {
      for (const { address, state, canaries, held } of saved) {
        const link = this.links.find(({ resolver }) => `${resolver.settings.address}` === address);
        if (!link) continue;
        link.state = state;
        link.canaries.held = canaries;
        for (const [prefix, nonce, until] of held) {
          link.confirmed(parsePrefix(prefix), BigInt(nonce), until + shift);
        }
      }
    },
  };

  /** Follows the resolvers' settings. */
  configure(): void {
    const before = this.links;
    this.links = this.#resolvers.all.filter(({ settings }) => settings.subscribeKey).map((
      resolver,
    ) =>
      before.find((link) =>
        link.resolver === resolver && link.key.equals(resolver.settings.subscribeKey!)
      ) ??
        new ResolverSubscriptions(
          this.#context,
          resolver,
          (link) => this.#doubtUncovered(link),
        )
    );
    for (const link of before) if (!this.links.includes(link)) link.canaries.stop();
    if (this.#running) this.start();
  }

  start(): void {
    this.#running = true;
    for (const { canaries } of this.links) canaries.start();
  }

  stop(): void {
    for (const { canaries } of this.links) canaries.stop();
  }

  subscribesAt(resolver: Resolver): boolean {
    return this.#linkTo(resolver)?.subscribes === true;
  }

  nonceFor(resolver: Resolver, eid: Prefix): bigint | undefined {
    const link = this.#linkTo(resolver);
    if (!link?.subscribes) return undefined;
    const { host, settings } = this.#context;
    if (link.held.size < settings.maxSubscriptions || link.held.match(eid)) {
      return link.nonceFor(eid);
    }
    host.stats.counters.subscriptions_declined++;
    return undefined;
  }

  /** Whether the first resolver publishes the changes of `eid` to us. */
  covers(eid: Prefix): boolean {
    return this.#linkTo(this.#resolvers.all[0])?.covers(eid) === true;
  }

  /** Whether a Map-Reply with this nonce declines a canary. */
  takeReply(nonce: bigint): boolean {
    const link = this.links.find(({ canaries }) => canaries.awaits(nonce));
    link?.canaries.take(nonce, "declined");
    return link !== undefined;
  }

  /** Whether the Map-Notify has to do with a subscription. Otherwise it is for the ETR. */
  takeNotify(bytes: Uint8Array, from: Address): boolean {
    if (this.links.length === 0) return false;
    const notify = decodeMapNotify(bytes);
    const notice = { bytes, notify, from };
    const mappings = mappingsIn(notify.records);
    const asked = this.#flights.subscribing(notify.nonce);
    for (const link of this.links) {
      if (link.canaries.awaits(notify.nonce)) this.#takeCanary(link, notice);
      else if (asked?.resolver === link.resolver) {
        this.#takeConfirmation(link, notice, asked.eid, mappings);
      } else continue;
      return true;
    }
    const [first] = mappings;
    if (!first) return false;
    for (const link of this.links) {
      const held = link.find(first.eid, notify.nonce);
      if (!held) continue;
      this.#takePublication(link, held, notice, mappings);
      return true;
    }
    return !this.#context.settings.database.match(first.eid) && this.#takeStray(notice, mappings);
  }

  #linkTo(resolver: Resolver | undefined): ResolverSubscriptions | undefined {
    return this.links.find((link) => link.resolver === resolver);
  }

  /** What is in doubt is asked for when it is used, and that subscribes to it. */
  #doubtUncovered(link: ResolverSubscriptions, within?: Prefix): void {
    const { cache } = this.#context;
    this.#freshness.hints.doubt(within, (slot) =>
      cache.stateOf(slot) === State.confirmed &&
      cache.sourceOf(slot)?.equals(link.resolver.settings.address) === true &&
      !link.covers(cache.table.prefixOf(slot)));
  }

  /** Counts one that has a wrong MAC. */
  #check(
    { key }: ResolverSubscriptions,
    { bytes, notify }: Notice,
  ): "active" | "unsigned" | "wrong key" {
    if (isSignedBy(key, bytes, notify)) return "active";
    if (notify.auth.mac.length === 0) return "unsigned";
    this.#context.host.stats.drops.bad_auth++;
    return "wrong key";
  }

  #acknowledge({ key }: ResolverSubscriptions, { notify, from }: Notice): void {
    const { host } = this.#context;
    const signed = notify.auth.mac.length > 0;
    const auth = signed ? key.blank(notify.auth.algorithm) : notify.auth;
    const ack = encodeMapNotify({ ...notify, auth, ack: true });
    const resolver = this.#resolvers.all.find(({ settings }) => settings.address.equals(from));
    host.send(signed ? key.sign(ack) : ack, from, resolver?.settings.port ?? host.controlPort);
  }

  #takeCanary(link: ResolverSubscriptions, notice: Notice): void {
    const outcome = this.#check(link, notice);
    const renewed = link.canaries.take(notice.notify.nonce, outcome);
    if (outcome !== "active") return;
    if (renewed) this.#acknowledge(link, notice);
    this.#resolvers.heard(link.resolver);
  }

  #takeConfirmation(
    link: ResolverSubscriptions,
    notice: Notice,
    eid: Prefix,
    mappings: readonly Mapping[],
  ): void {
    const { host } = this.#context;
    const { nonce, records } = notice.notify;
    if (this.#check(link, notice) !== "active") return this.#flights.askPlainly(nonce);
    link.confirmed(
      subscribedPrefix(eid, mappings),
      nonce,
      host.clock.now() + subscriptionTime(mappings),
    );
    this.#acknowledge(link, notice);
    this.#flights.takeConfirmation({ nonce, records }, notice.from);
  }

  #takePublication(
    link: ResolverSubscriptions,
    held: Subscription,
    notice: Notice,
    mappings: readonly Mapping[],
  ): void {
    const { host } = this.#context;
    const { nonce, records } = notice.notify;
    const outcome = this.#check(link, notice);
    if (outcome === "unsigned") host.stats.drops.bad_auth++;
    if (outcome !== "active") return;
    if (nonce < held.nonce) {
      host.stats.drops.replayed_subscription++;
      return host.log(
        "replay",
        `dropped a Map-Notify of ${notice.from} for ${held.prefix}: its nonce has not grown`,
      );
    }
    if (
      nonce === held.nonce &&
      records.every((each) => isRefusal(each) && each.action === Action["drop-auth-failure"])
    ) {
      link.held.delete(held.prefix);
      return this.#doubtUncovered(link, held.prefix);
    }
    // With the same nonce it is a repeat: our acknowledgement was lost.
    this.#acknowledge(link, notice);
    if (nonce === held.nonce) return;
    held.nonce = nonce;
    held.until = Math.max(held.until, host.clock.now() + subscriptionTime(mappings));
    host.stats.counters.publications_received++;
    const [first] = this.#resolvers.all;
    // The first resolver's word goes before that of the others, and only a request gets all records.
    const believed = (link.resolver === first || first.state !== "up") && records.every(isMapping);
    this.#apply(link, mappings, believed);
  }

  /**
   * It is for a subscription of an earlier process, or from a Map-Server that signs none. Like an
   * SMR, it only makes us ask. That also renews the subscription.
   */
  #takeStray(notice: Notice, mappings: readonly Mapping[]): boolean {
    const { host, replier } = this.#context;
    const { bytes, notify, from } = notice;
    const link = this.links.find(({ key, state, resolver }) =>
      state === "unsigned"
        ? notify.auth.mac.length === 0 && resolver.settings.address.equals(from)
        : isSignedBy(key, bytes, notify)
    );
    if (!link || !replier.admit(from)) return link !== undefined;
    if (link.state === "unsigned") this.#acknowledge(link, notice);
    else host.stats.drops.unknown_nonce++;
    this.#apply(link, mappings.filter(({ eid }) => !isCanary(eid)), false);
    return true;
  }

  #apply(
    { resolver }: ResolverSubscriptions,
    mappings: readonly Mapping[],
    believed: boolean,
  ): void {
    const { cache } = this.#context;
    const { hints, advertiser } = this.#freshness;
    const widest = mappings.filter((record) =>
      !mappings.some(({ eid, ttl }) =>
        ttl > 0 && eid.length < record.eid.length && eid.covers(record.eid)
      )
    );
    for (const record of [...new Set([...mappings.filter(({ ttl }) => ttl === 0), ...widest])]) {
      const { eid, ttl, action } = record;
      const wanted = cache.table.match(eid) !== NONE || cache.table.hasAnyIn(eid) ||
        advertiser.holds(eid);
      // An earlier process may have told an xTR of it.
      if (!wanted && !believed) advertiser.passOn(eid);
      if (!wanted) continue;
      // What has lapsed may live, and what was cached in parts has no entry to delete.
      const unclear = ttl === 0 &&
        (action === Action["send-map-request"] || cache.table.find(eid) === NONE);
      if (!believed || unclear) hints.changed(eid);
      else {
        const records = ttl === 0
          ? [record]
          : mappings.filter((each) => each.ttl > 0 && eid.covers(each.eid));
        importAnswer(cache, { asked: [eid], records, source: resolver.settings.address });
      }
    }
  }
}
