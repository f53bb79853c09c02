/** Who has subscribed to which prefix (RFC 9437 section 5). */

import { BoundedMap } from "../../host/bounded-map.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { CANARIES, isCanary } from "../../wire/pubsub.ts";

/** The last nonces of subscriptions that have ended. */
const MAX_ENDED = 65_536;

/** In place of a digest: what the subscriber has is not known. Real digests are odd. */
export const UNKNOWN = 0;

/** In place of a digest: the subscription is wider than any answer, and has been sent every change. */
export const IN_STEP = 2;

export interface Subscription {
  /** The prefix of the answer; or what was asked for, if that is wider. */
  readonly prefix: Prefix;
  /** In hexadecimal. */
  readonly xtrId: string;
  /** Where the request came from: the subscriber, or a sidecar that has passed the request on. */
  readonly from: Address;
  readonly asked: Prefix;
  readonly to: Address;
  readonly port: number;
  /** The local address that the request came to, unless that is the only RLOC of its family. */
  readonly service?: Address;
  nonce: bigint;
  /** A "restored" nonce is from an earlier process, which may have used some further nonces. */
  nonceState: "current" | "restored";
  until: number;
  /** The digest of the answer that the subscriber has for `prefix`, or `UNKNOWN` or `IN_STEP`. */
  digest: number;
  /**
   * A subscription is "temporary" while the subscriber has only been told that there is no mapping
   * (RFC 9437 section 5). Only "lasting" ones are written to the state file.
   */
  kind: "temporary" | "lasting";
  /**
   * `prefix` is a "mapping" once it has been registered as such. Until then it is a "range": a part
   * of a mapping, a gap between mappings, or a prefix that covers several.
   */
  target: "mapping" | "range";
  /** The subscriber has acknowledged a Map-Notify. */
  acknowledged: boolean;
  /** More-specifics that the subscriber does not want to hear of. */
  excluded: Prefix[];
}

/** An xTR-ID is not authenticated, so it names a subscriber only together with the sender's address. */
export function subscriberIdOf({ xtrId, from }: Pick<Subscription, "xtrId" | "from">): string {
  return `${xtrId} ${from}`;
}

export class Subscriptions {
  readonly byPrefix: PrefixMap<Map<string, Subscription>> = new PrefixMap();
  /**
   * Canaries are the test subscriptions by which an agent notices that the Map-Server has lost its
   * subscriptions. They are counted apart, so that a full table does not look like a lost one.
   */
  size = 0;
  canaries = 0;
  /** Counts the changes that belong in the file. */
  revision = 0;

  readonly #counts = new Map<AddressKey, number>();
  readonly #ended = new BoundedMap<string, bigint>(MAX_ENDED);

  countOf(subscriber: Address): number {
    return this.#counts.get(subscriber.key) ?? 0;
  }

  get(prefix: Prefix, subscriberId: string): Subscription | undefined {
    return this.byPrefix.get(prefix)?.get(subscriberId);
  }

  /** Whether an agent subscribes from `address`, as its canaries show. */
  isAgentAt(address: Address): boolean {
    return CANARIES.some((canary) =>
      this.byPrefix.match(canary)?.values().some(({ from, to }) =>
        from.equals(address) && to.equals(address)
      )
    );
  }

  has(subscription: Subscription): boolean {
    return this.get(subscription.prefix, subscriberIdOf(subscription)) === subscription;
  }

  /** The subscriptions in `slot` of `byPrefix`. */
  at(slot: number): Iterable<Subscription> {
    return this.byPrefix.at(slot)?.values() ?? [];
  }

  *all(): Generator<Subscription, void> {
    for (const slot of this.byPrefix.table.slots()) yield* this.at(slot);
  }

  /** The slots that cover `prefix`, the narrowest first. */
  *covering(prefix: Prefix): Generator<number, void> {
    const { table } = this.byPrefix;
    for (let slot = table.match(prefix); slot !== NONE; slot = table.parentOf(slot)) yield slot;
  }

  /** The subscriptions of one subscriber that cover `eid`, the narrowest first. */
  over(eid: Prefix, subscriberId: string): Subscription[] {
    return [...this.covering(eid)].flatMap((slot) =>
      this.byPrefix.at(slot)!.get(subscriberId) ?? []
    );
  }

  /** The subscription that a request for `eid` renews or ends. */
  named(eid: Prefix, subscriberId: string): Subscription | undefined {
    return this.over(eid, subscriberId).find(({ prefix, asked }) =>
      prefix.equals(eid) || asked.equals(eid)
    );
  }

  /** The nonce that a request for `eid` must exceed. */
  lastNonce(eid: Prefix, subscriberId: string): bigint | undefined {
    return this.named(eid, subscriberId)?.nonce ?? this.#ended.get(`${subscriberId} ${eid.key}`);
  }

  /** Replaces the subscriber's earlier subscription to the same prefix, if there is one. */
  add(subscription: Subscription): void {
    const [{ prefix }, subscriberId] = [subscription, subscriberIdOf(subscription)];
    const before = this.get(prefix, subscriberId);
    if (before) this.remove(before);
    if (!this.byPrefix.get(prefix)) this.byPrefix.set(prefix, new Map());
    this.byPrefix.get(prefix)!.set(subscriberId, subscription);
    this.#count(subscription, 1);
    this.changed(subscription);
  }

  remove(subscription: Subscription): void {
    const [{ prefix, asked, nonce }, subscriberId] = [subscription, subscriberIdOf(subscription)];
    this.changed(subscription);
    const others = this.byPrefix.get(prefix)!;
    others.delete(subscriberId);
    if (others.size === 0) this.byPrefix.delete(prefix);
    this.#count(subscription, -1);
    for (const eid of [prefix, asked]) this.#ended.set(`${subscriberId} ${eid.key}`, nonce);
  }

  changed({ prefix, kind }: Subscription): void {
    const { table } = this.byPrefix;
    table.markChanged(table.find(prefix));
    if (kind === "lasting") this.revision++;
  }

  #count({ prefix, from }: Subscription, change: 1 | -1): void {
    if (isCanary(prefix)) return void (this.canaries += change);
    this.size += change;
    this.#counts.set(from.key, this.countOf(from) + change);
    if (this.countOf(from) === 0) this.#counts.delete(from.key);
  }
}
