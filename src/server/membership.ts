/** Gleans the RLOC membership from registrations, and distributes it (membership draft). */

import type { Address, AddressKey } from "../wire/address.ts";
import type { LocatorSet } from "../wire/locators.ts";
import type { Prefix } from "../wire/prefix.ts";
import {
  type Group,
  groupKey,
  groupOf,
  groupsIn,
  type MembershipMessage,
  NackCode,
} from "../wire/reliable.ts";
import type { Registrant } from "./registration.ts";
import type { Configured, StaticMember } from "./settings.ts";

/** What the membership needs of a session. */
export interface Subscriber {
  readonly address: Address;
  send(message: MembershipMessage): void;
}

export interface Member {
  readonly rloc: Address;
  /** The site ID of the first registration that named the RLOC. */
  readonly siteId: bigint;
  references: number;
}

/**
 * The members of one instance and family. A set exists only while a registration or a static member
 * refers to it, so their limits bound the sets too.
 */
export interface MemberSet {
  readonly group: Group;
  readonly members: Map<AddressKey, Member>;
  /** How many registrations, or static entries, entitle each address to the set. */
  readonly entitled: Map<AddressKey, number>;
  /** Each subscribed session, with the ID of its Subscribe message. */
  readonly subscribers: Map<Subscriber, number>;
}

export class Membership {
  readonly sets: Map<number, MemberSet> = new Map();
  readonly #server: Configured;
  #statics: readonly StaticMember[] = [];
  #configured = new Set<number>();

  constructor(server: Configured) {
    this.#server = server;
  }

  /** A `RowListener`. Static mappings name no router that is known to be a member. */
  rowChanged(prefix: Prefix, by: Registrant, set: LocatorSet, change: 1 | -1): void {
    if (!by.address) return;
    this.#count(groupOf(prefix), by.address, set.rlocs(), by.identity?.siteId ?? 0n, change);
  }

  applySettings(): void {
    const { sites, members } = this.#server.settings;
    const groups = [
      ...sites.flatMap(({ prefixes }) => prefixes.map(groupOf)),
      ...members.flatMap(({ instance }) => groupsIn(instance)),
    ];
    this.#configured = new Set(groups.map(groupKey));
    for (const [list, change] of [[members, 1], [this.#statics, -1]] as const) {
      for (const member of list) {
        const { address, siteId } = member;
        for (const group of groupsIn(member.instance)) {
          this.#count(group, address, [address], siteId, change);
        }
      }
    }
    this.#statics = members;
    for (const set of this.sets.values()) this.#review(set);
  }

  forget(subscriber: Subscriber): void {
    for (const { subscribers } of this.sets.values()) subscribers.delete(subscriber);
  }

  /** Returns false for a message that only a Map-Server sends. */
  receive(from: Subscriber, { kind, group }: MembershipMessage, requestId: number): boolean {
    const set = this.sets.get(groupKey(group));
    if (kind === "unsubscribe") {
      set?.subscribers.delete(from);
      return true;
    }
    if (kind !== "subscribe" && kind !== "membersRequest") return false;
    const code = this.#objection(group, from.address) ??
      (kind === "subscribe" || set!.subscribers.has(from) ? undefined : NackCode["not authorized"]);
    if (code !== undefined) from.send({ kind: "subscribeNack", group, requestId, code });
    else if (kind === "subscribe") {
      set!.subscribers.set(from, requestId);
      from.send({ kind: "subscribeAck", group, requestId });
    } else {
      from.send({ kind: "membersBegin", group, requestId });
      for (const { rloc, siteId } of set!.members.values()) {
        from.send({ kind: "memberAdd", group, siteId, rloc });
      }
      from.send({ kind: "membersEnd", group, requestId });
    }
    return true;
  }

  /** The NACK code for `address`, unless it may have the set (section 4.3). */
  #objection(group: Group, address: Address): number | undefined {
    if (!this.#configured.has(groupKey(group))) return NackCode["not found"];
    if (!this.#server.settings.membership) return NackCode["not enabled"];
    const entitled = this.sets.get(groupKey(group))?.entitled.has(address.key);
    return entitled ? undefined : NackCode["not authorized"];
  }

  #review({ group, subscribers }: MemberSet): void {
    for (const [subscriber, requestId] of subscribers) {
      const code = this.#objection(group, subscriber.address);
      if (code === undefined) continue;
      subscribers.delete(subscriber);
      subscriber.send({ kind: "subscribeNack", group, requestId, code });
    }
  }

  #count(group: Group, by: Address, rlocs: Address[], siteId: bigint, change: 1 | -1): void {
    let set = this.sets.get(groupKey(group));
    if (!set) {
      set = { group, members: new Map(), entitled: new Map(), subscribers: new Map() };
      this.sets.set(groupKey(group), set);
    }
    const entitlements = (set.entitled.get(by.key) ?? 0) + change;
    if (entitlements > 0) set.entitled.set(by.key, entitlements);
    else {
      set.entitled.delete(by.key);
      this.#review(set);
    }
    for (const rloc of rlocs) {
      const member = set.members.get(rloc.key) ?? { rloc, siteId, references: 0 };
      member.references += change;
      if (member.references !== (change > 0 ? 1 : 0)) continue;
      if (change > 0) set.members.set(rloc.key, member);
      else set.members.delete(rloc.key);
      const kind = change > 0 ? "memberAdd" : "memberDelete";
      for (const each of set.subscribers.keys()) {
        each.send({ kind, group, siteId: member.siteId, rloc });
      }
    }
    if (set.entitled.size === 0) this.sets.delete(groupKey(group));
  }
}
