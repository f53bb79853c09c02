/** Our subscriptions at one resolver, with their nonces (RFC 9437 sections 5 and 6). */

import { type Host, ownAddress } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { type Address, ofFamily } from "../../wire/address.ts";
import { NO_ADDRESS } from "../../wire/afi.ts";
import type { Key } from "../../wire/auth.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Context } from "../context.ts";
import type { Resolver } from "../resolving/resolver-set.ts";
import { Canaries, type Outcome } from "./canaries.ts";

/** A nonce this close to that of a subscription belongs to it. */
const WINDOW = 1n << 20n;

/** A request outbids the publications that are on their way. */
const LEAD = 1n << 16n;

const MAX_CANDIDATES = 64;
const SWEEP_SHARE = 4096;

export const PROBLEMS: Partial<Record<Outcome, string>> = {
  declined:
    "it answers with plain Map-Replies; have it take this agent, as in [[server.subscribers]], or set subscribe = false",
  unsigned: "its Map-Notifies are not signed, so each only makes the agent ask again",
  "wrong key": "its Map-Notifies have another key; compare key and key_id at both ends",
  silent:
    "it does not answer subscriptions; check that it runs, and that the clock here has not gone back",
};

export interface Subscription {
  readonly prefix: Prefix;
  nonce: bigint;
  until: number;
}

export class ResolverSubscriptions {
  readonly resolver: Resolver;
  readonly key: Key;
  readonly canaries: Canaries;
  state: Outcome = "trying";
  held: PrefixMap<Subscription> = new PrefixMap();

  readonly #context: Context;
  readonly #broke: () => void;
  #lastCanary = 0n;
  #hand = 0;
  /** Plain requests may have been on their way when subscriptions became active. */
  #justActive = false;

  /** `broke` hears that not all that this resolver has said is subscribed to. */
  constructor(context: Context, resolver: Resolver, broke: (link: ResolverSubscriptions) => void) {
    this.#context = context;
    this.resolver = resolver;
    this.key = resolver.settings.subscribeKey!;
    this.#broke = () => broke(this);
    this.canaries = new Canaries(context.host.clock, {
      send: (eid, removal) => this.#sendCanary(eid, removal),
      found: (outcome) => this.#found(outcome),
      lost: () => this.#lose("has lost our subscriptions; each is renewed when it is next used"),
    });
  }

  /** A resolver that declines the canaries may still take a subscription to a mapping. */
  get subscribes(): boolean {
    return this.state === "active" || this.state === "declined" || this.state === "unsigned";
  }

  covers(eid: Prefix): boolean {
    return (this.held.match(eid)?.until ?? -Infinity) > this.#context.host.clock.now();
  }

  nonceFor(eid: Prefix): bigint {
    return nextNonce(this.#context.host, this.held.match(eid)?.nonce);
  }

  confirmed(prefix: Prefix, nonce: bigint, until: number): void {
    const before = this.held.get(prefix);
    this.held.set(prefix, {
      prefix,
      nonce: before && before.nonce > nonce ? before.nonce : nonce,
      until: Math.max(until, before?.until ?? 0),
    });
  }

  /** The subscription that a Map-Notify for `eid` with this nonce belongs to, new or not. */
  find(eid: Prefix, nonce: bigint): Subscription | undefined {
    const { table } = this.held;
    const slots = [...table.slots(eid).take(MAX_CANDIDATES)];
    for (let slot = table.match(eid); slot !== NONE; slot = table.parentOf(slot)) slots.push(slot);
    const distance = (held: Subscription): bigint =>
      nonce > held.nonce ? nonce - held.nonce : held.nonce - nonce;
    return slots.map((slot) => this.held.at(slot)!).filter((held) => distance(held) < WINDOW)
      .sort((a, b) => Number(distance(a) - distance(b)))[0];
  }

  /** Publications go to the RLOC that a subscription was made from. */
  rlocsLost(lost: readonly Address[]): void {
    const rloc = ofFamily(lost, this.resolver.settings.address.family);
    if (!rloc || this.held.size === 0) return;
    this.#lose(
      `may publish to ${rloc}, which is lost; each subscription is renewed when it is next used`,
    );
  }

  #sendCanary(eid: Prefix, removal: boolean): bigint {
    const { host, settings: { identity } } = this.#context;
    const { address, port } = this.resolver.settings;
    const nonce = this.#lastCanary = nextNonce(host, this.#lastCanary);
    const itrRlocs = [removal ? NO_ADDRESS : ownAddress(host, address)];
    const request = { nonce, itrRlocs, eids: [eid], notify: [true], identity };
    host.send(encodeEcm(request, host.controlPort), address, port);
    return nonce;
  }

  #found(outcome: Outcome): void {
    const { host } = this.#context;
    const before = this.state;
    this.state = outcome;
    if (outcome === "active") this.resolver.spokeAt = host.clock.now();
    this.#sweep();
    if (this.#justActive && this.canaries.held.every(Boolean)) {
      this.#justActive = false;
      this.#broke();
    }
    if (outcome === before) return;
    this.#justActive = outcome === "active";
    const subject = `subscriptions at ${this.resolver.settings.address}`;
    if (outcome === "active") host.log("subscribed", `${subject} are active`);
    else host.log("subscription_problem", `${subject}: ${PROBLEMS[outcome]}`);
    if (outcome !== "active" && this.held.size === 0) return;
    if (outcome !== "active") this.held = new PrefixMap();
    this.#broke();
  }

  #lose(what: string): void {
    this.#context.host.log("subscription_problem", `${this.resolver.settings.address} ${what}`);
    this.held = new PrefixMap();
    this.#broke();
  }

  #sweep(): void {
    const now = this.#context.host.clock.now();
    const { slotLimit } = this.held.table;
    for (let left = Math.min(SWEEP_SHARE, slotLimit); left > 0; left--) {
      const held = this.held.at(this.#hand = (this.#hand + 1) % slotLimit);
      if (held && held.until <= now) this.held.delete(held.prefix);
    }
  }
}

/**
 * A Map-Server drops a subscription whose nonce has not grown. The time in its upper 36 bits keeps it
 * growing across restarts, with nothing stored.
 */
function nextNonce(host: Host, last = 0n): bigint {
  const random = BigInt(host.random() >>> 4);
  const timed = BigInt(Math.floor(host.wallTime() / 64)) << 28n | random;
  return timed > last + LEAD ? timed : last + LEAD + (random >> 8n);
}
