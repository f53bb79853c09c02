/** The RLOC membership as one Map-Server tells it (membership draft, section 5). */

import { BoundedMap } from "../host/bounded-map.ts";
import { Timer } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import type { ReliableSession } from "../session/reliable-session.ts";
import { REGISTRATION_GRACE } from "../table/short-ttl.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import { nameOf } from "../wire/bytes.ts";
import { addressesIn } from "../wire/lcaf.ts";
import { type Group, groupKey, type MembershipMessage, NackCode } from "../wire/reliable.ts";
import { parseAddress } from "../wire/text.ts";

export interface KnownMember {
  readonly rloc: Address;
  readonly siteId: bigint;
  /** The number of the last refresh that had begun when the member was added. */
  readonly refresh: number;
}

export interface Subscription {
  readonly group: Group;
  state: "idle" | "subscribing" | "subscribed" | "refused";
  /** The reason of the last NACK. */
  problem?: string;
  /** The `NackCode` of the last NACK. */
  nackCode?: number;
  /** A whole set has arrived. The set stays in use while the session is down. */
  complete: boolean;
  refresh: number;
  readonly members: Map<AddressKey, KnownMember>;
  /**
   * The members that left lately, and when. A restarting member may return while the session is
   * down.
   */
  readonly left: Map<AddressKey, number>;
  /**
   * The RLOCs that were members when the session was lost, or shortly before. A restarted
   * Map-Server lists them only once they have registered again, so they are admitted for 3 minutes
   * into the next session.
   */
  readonly presumed: Map<AddressKey, Address | undefined>;
}

export interface SavedSet {
  /** The `groupKey` of the set. */
  readonly key: number;
  readonly complete: boolean;
  readonly members: [rloc: string, siteId: string][];
  readonly presumed: AddressKey[];
}

const MAX_MEMBERS = 65_536;
const RETRY_INTERVAL = 30_000;

export interface MemberEvents {
  /** An RLOC has left a membership set. */
  departed(rloc: Address): void;
  /** What `save` returns may have changed. */
  membersChanged(): void;
}

export class MemberList {
  readonly subscriptions: Map<number, Subscription> = new Map();

  readonly #host: Host;
  readonly #events: MemberEvents;
  readonly #retry: Timer;
  readonly #grace: Timer;
  #session: ReliableSession | undefined;

  constructor(host: Host, events: MemberEvents) {
    this.#host = host;
    this.#events = events;
    this.#grace = new Timer(host.clock, () => this.#endGrace());
    this.#retry = new Timer(host.clock, () => {
      for (const { group, state } of this.subscriptions.values()) {
        if (state === "refused") this.subscribe(group);
      }
    });
  }

  /** Call with the new session when one comes up, and without one when it goes down. */
  attach(session?: ReliableSession): void {
    this.#session = session;
    this.#events.membersChanged();
    this.#retry.stop();
    this.#grace.stop();
    const lately = this.#host.clock.now() - REGISTRATION_GRACE;
    for (const subscription of this.subscriptions.values()) {
      const { members, left, presumed } = subscription;
      subscription.state = "idle";
      if (session || presumed.size >= MAX_MEMBERS) continue;
      for (const [key, at] of left) if (at > lately) presumed.set(key, undefined);
      for (const [key, { rloc }] of members) presumed.set(key, rloc);
    }
  }

  save(): SavedSet[] {
    return Array.from(this.subscriptions, ([key, { complete, members, presumed }]) => ({
      key,
      complete,
      members: Array.from(members.values(), ({ rloc, siteId }) => [`${rloc}`, `${siteId}`]),
      presumed: [...presumed.keys()],
    }));
  }

  /** Takes a predecessor's sets, as if our own session had just been lost. */
  restore(saved: readonly SavedSet[]): void {
    for (const { key, complete, members, presumed } of saved) {
      const subscription = this.subscriptions.get(key);
      if (!subscription) continue;
      subscription.complete = complete;
      for (const each of presumed) subscription.presumed.set(each, undefined);
      for (const [address, siteId] of members) {
        const rloc = parseAddress(address);
        subscription.members.set(rloc.key, { rloc, siteId: BigInt(siteId), refresh: 0 });
      }
    }
    this.attach();
  }

  /** Sets the groups of interest, and unsubscribes from all others. */
  want(groups: readonly Group[]): void {
    this.#events.membersChanged();
    const wanted = new Map(groups.map((group) => [groupKey(group), group]));
    for (const [key, { group, state }] of this.subscriptions) {
      if (wanted.delete(key)) continue;
      this.subscriptions.delete(key);
      if (state.startsWith("subscrib")) this.#session?.send({ kind: "unsubscribe", group });
    }
    for (const [key, group] of wanted) {
      const sets = {
        members: new Map(),
        left: new BoundedMap<AddressKey, number>(MAX_MEMBERS),
        presumed: new Map(),
      };
      this.subscriptions.set(key, { group, state: "idle", complete: false, refresh: 0, ...sets });
    }
  }

  /**
   * Subscribes to a wanted group, unless that is done. With `onlyIfEntitlementHelps`, a Map-Server
   * that has membership switched off is not asked again.
   */
  subscribe(group: Group, onlyIfEntitlementHelps = false): void {
    const subscription = this.subscriptions.get(groupKey(group));
    if (!subscription || !this.#session || subscription.state.startsWith("subscrib")) return;
    const disabled = subscription.state === "refused" &&
      subscription.nackCode === NackCode["not enabled"];
    if (onlyIfEntitlementHelps && disabled) return;
    subscription.state = "subscribing";
    this.#session.send({ kind: "subscribe", group });
  }

  /** Returns false for a message that only an xTR sends. */
  receive(message: MembershipMessage): boolean {
    const { kind, group } = message;
    if (kind === "subscribe" || kind === "unsubscribe" || kind === "membersRequest") return false;
    const subscription = this.subscriptions.get(groupKey(group));
    if (!subscription?.state.startsWith("subscrib")) return true;
    const { members } = subscription;
    this.#events.membersChanged();
    switch (message.kind) {
      case "subscribeAck":
        subscription.state = "subscribed";
        subscription.problem = subscription.nackCode = undefined;
        this.#session!.send({ kind: "membersRequest", group });
        break;
      case "subscribeNack":
        this.#refused(subscription, message.code);
        break;
      case "membersBegin":
        subscription.refresh++;
        break;
      case "membersEnd":
        for (const { rloc, refresh } of members.values()) {
          if (refresh === subscription.refresh) continue;
          if (subscription.presumed.has(rloc.key)) members.delete(rloc.key);
          else this.#delete(subscription, rloc);
        }
        if (subscription.presumed.size > 0) this.#grace.start(REGISTRATION_GRACE);
        subscription.complete = true;
        break;
      case "memberAdd":
        for (const rloc of addressesIn(message.rloc)) {
          if (members.size >= MAX_MEMBERS && !members.has(rloc.key)) {
            this.#host.stats.drops.table_full++;
          } else {members.set(rloc.key, {
              rloc,
              siteId: message.siteId,
              refresh: subscription.refresh,
            });}
        }
        break;
      case "memberDelete":
        for (const rloc of addressesIn(message.rloc)) this.#delete(subscription, rloc);
    }
    return true;
  }

  #delete({ members, left, presumed }: Subscription, rloc: Address): void {
    presumed.delete(rloc.key);
    if (!members.delete(rloc.key)) return;
    left.set(rloc.key, this.#host.clock.now());
    this.#events.departed(rloc);
  }

  #endGrace(): void {
    this.#events.membersChanged();
    for (const { members, presumed } of this.subscriptions.values()) {
      for (const [key, rloc] of presumed) {
        if (rloc && !members.has(key)) this.#events.departed(rloc);
      }
      presumed.clear();
    }
  }

  /** A set that is no longer kept current would shut out new members, so it is dropped. */
  #refused(subscription: Subscription, code: number): void {
    const problem = nameOf(NackCode, code);
    const { instance, afi } = subscription.group;
    if (code !== subscription.nackCode) {
      const set = `the membership of instance ${instance}, AFI ${afi}`;
      this.#host.log("membership", `${this.#session!.remote} refuses ${set}: ${problem}`);
    }
    subscription.state = "refused";
    subscription.problem = problem;
    subscription.nackCode = code;
    subscription.complete = false;
    subscription.members.clear();
    this.#retry.ensure(RETRY_INTERVAL);
  }
}
