/** Our subscriptions at one resolver, with their nonces (RFC 9437 sections 5 and 6). */

import { type Host, ownAddress } from "../../../host/host.ts";
import { type Job, Jobs } from "../../../host/jobs.ts";
import { NONE } from "../../../table/columns.ts";
import { PrefixMap } from "../../../table/prefix-map.ts";
import { scan } from "../../../table/scan.ts";
import { type Address, ofFamily } from "../../../wire/address.ts";
import { NO_ADDRESS } from "../../../wire/afi.ts";
import type { Key } from "../../../wire/auth.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import type { Context } from "../../cache/context.ts";
import type { ResolverSettings } from "../../settings.ts";
import { sendMapRequest } from "../map-request.ts";
import { Canaries, type Outcome } from "./canaries.ts";

/** A nonce this close to that of a subscription belongs to it. */
const WINDOW = 1n << 20n;

/** A request outbids the publications that are on their way. */
const LEAD = 1n << 16n;

const MAX_CANDIDATES = 64;
const EXPIRY_INTERVAL = 2000;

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

/** What the subscriptions need to know of their resolver. */
interface Publisher {
  readonly settings: ResolverSettings;
  spokeAt: number;
}

export class ResolverSubscriptions {
  readonly key: Key;
  readonly canaries: Canaries;
  state: Outcome = "trying";
  confirmed: PrefixMap<Subscription> = new PrefixMap();

  readonly #context: Context;
  readonly #resolver: Publisher;
  readonly #lost: () => void;
  readonly #jobs: Jobs;
  #running = false;
  #lastCanary = 0n;
  /** Plain requests may have been on their way when subscriptions became active. */
  #justActive = false;

  /** `lost` hears that not all that this resolver has said is subscribed to. */
  constructor(context: Context, resolver: Publisher, lost: () => void) {
    this.#context = context;
    this.#resolver = resolver;
    this.key = resolver.settings.subscribeKey!;
    this.#lost = lost;
    this.#jobs = new Jobs(context.host.clock);
    this.canaries = new Canaries(context.host.clock, {
      send: (eid, removal) => this.#sendCanary(eid, removal),
      found: (outcome) => this.#found(outcome),
      lost: () => this.#lose("has lost our subscriptions; each is renewed when it is next used"),
    });
  }

  /** Requests subscribe. A resolver that declines the canaries may still take one to a mapping. */
  get taken(): boolean {
    return this.state === "active" || this.state === "declined" || this.state === "unsigned";
  }

  start(): void {
    if (this.#running) return;
    this.#running = true;
    this.canaries.start();
    this.#jobs.every(EXPIRY_INTERVAL, () => this.#removeExpired());
  }

  stop(): void {
    this.canaries.stop();
    this.#jobs.stop();
  }

  covers(eid: Prefix): boolean {
    return (this.confirmed.match(eid)?.until ?? -Infinity) > this.#context.host.clock.now();
  }

  /** Draws the nonce for a subscription to `eid`. Undefined if the request has to be a plain one. */
  noncesFor(eid: Prefix): (() => bigint) | undefined {
    const { host, settings } = this.#context;
    const known = this.confirmed.match(eid);
    if (!this.taken) return undefined;
    if (known || this.confirmed.size < settings.maxSubscriptions) {
      return () => nextNonce(host, known?.nonce);
    }
    host.stats.counters.subscriptions_declined++;
    return undefined;
  }

  add(prefix: Prefix, nonce: bigint, until: number): void {
    const before = this.confirmed.get(prefix);
    this.confirmed.set(prefix, {
      prefix,
      nonce: before && before.nonce > nonce ? before.nonce : nonce,
      until: Math.max(until, before?.until ?? 0),
    });
  }

  /** The subscription that a Map-Notify for `eid` with this nonce belongs to, new or not. */
  find(eid: Prefix, nonce: bigint): Subscription | undefined {
    const { table } = this.confirmed;
    const slots = [...table.slots(eid).take(MAX_CANDIDATES)];
    for (let slot = table.match(eid); slot !== NONE; slot = table.parentOf(slot)) slots.push(slot);
    const distance = (each: Subscription): bigint =>
      nonce > each.nonce ? nonce - each.nonce : each.nonce - nonce;
    return slots.map((slot) => this.confirmed.at(slot)!).filter((each) => distance(each) < WINDOW)
      .sort((a, b) => Number(distance(a) - distance(b)))[0];
  }

  /** Publications go to the RLOC that a subscription was made from. */
  rlocsLost(lost: readonly Address[]): void {
    const rloc = ofFamily(lost, this.#resolver.settings.address.family);
    if (!rloc || this.confirmed.size === 0) return;
    this.#lose(
      `may publish to ${rloc}, which is lost; each subscription is renewed when it is next used`,
    );
  }

  #sendCanary(eid: Prefix, removal: boolean): bigint {
    const { host, settings: { identity } } = this.#context;
    const { settings } = this.#resolver;
    const itrRlocs = [removal ? NO_ADDRESS : ownAddress(host, settings.address)];
    const fields = { itrRlocs, eids: [eid], notify: [true], identity };
    return sendMapRequest(this.#context, settings, fields, {
      reason: "subscription-check",
      // A subscription that is taken is answered with a Map-Notify.
      answered: ({ nonce }) => this.canaries.awaits(nonce) && this.canaries.take(nonce, "declined"),
    }, () => this.#lastCanary = nextNonce(host, this.#lastCanary));
  }

  #found(outcome: Outcome): void {
    const { host } = this.#context;
    const before = this.state;
    this.state = outcome;
    if (outcome === "active") this.#resolver.spokeAt = host.clock.now();
    if (this.#justActive && this.canaries.subscribed.every(Boolean)) {
      this.#justActive = false;
      this.#lost();
    }
    if (outcome === before) return;
    this.#justActive = outcome === "active";
    const subject = `subscriptions at ${this.#resolver.settings.address}`;
    if (outcome === "active") host.log("subscribed", `${subject} are active`);
    else host.log("subscription_problem", `${subject}: ${PROBLEMS[outcome]}`);
    if (outcome !== "active" && this.confirmed.size === 0) return;
    if (outcome !== "active") this.confirmed = new PrefixMap();
    this.#lost();
  }

  #lose(what: string): void {
    this.#context.host.log("subscription_problem", `${this.#resolver.settings.address} ${what}`);
    this.confirmed = new PrefixMap();
    this.#lost();
  }

  #removeExpired(): Job {
    const { confirmed } = this;
    return scan(confirmed.table, (slot) => {
      const { prefix, until } = confirmed.at(slot)!;
      if (until <= this.#context.host.clock.now()) confirmed.delete(prefix);
    });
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
