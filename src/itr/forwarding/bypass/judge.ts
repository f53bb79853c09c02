/**
 * What the map-cache says of a destination. A route knows no instances, so the answer is for every
 * instance that the site has.
 */

import type { Connection } from "../../../host/connection.ts";
import { isOwn } from "../../../host/host.ts";
import { NONE } from "../../../table/columns.ts";
import { PrefixMap } from "../../../table/prefix-map.ts";
import type { Address, Family } from "../../../wire/address.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { Action } from "../../../wire/record.ts";
import type { Context } from "../../cache/context.ts";
import type { Fib } from "../../fib/fib.ts";
import type { Decider } from "../decision.ts";

export interface JudgeParts {
  readonly context: Context;
  readonly decider: Decider;
  readonly fib: Fib;
}

export interface Verdict {
  /** "lisp" is for all that must pass the agent, be it only to be dropped. */
  readonly kind: "native" | "unknown" | "lisp";
  /** The widest prefix of which the same can be said, in instance 0. */
  readonly prefix: Prefix;
}

export class Judge {
  readonly #parts: JudgeParts;
  #site = new PrefixMap<Prefix>();
  #instances: Record<Family, number[]> = { 4: [], 6: [] };

  constructor(parts: JudgeParts) {
    this.#parts = parts;
  }

  /** Returns whether there is any new prefix. */
  setSite(prefixes: readonly Prefix[]): boolean {
    const before = this.#site;
    this.#site = new PrefixMap();
    for (const each of prefixes) this.#site.set(Prefix.of(each, 0, each.length), each);
    const instancesOf = (family: Family): number[] => [
      ...new Set(prefixes.filter((each) => each.family === family).map((each) => each.instance)),
    ];
    this.#instances = { 4: instancesOf(4), 6: instancesOf(6) };
    return prefixes.some((each) => !before.get(Prefix.of(each, 0, each.length)));
  }

  /** The prefix of the site that holds `address`, unless the agent itself sends from that. */
  siteOf(address: Address): Prefix | undefined {
    const site = this.#site.match(Prefix.of(address));
    return site && !isOwn(this.#parts.context.host, address) ? site : undefined;
  }

  verdictOn(address: Address): Verdict {
    const { cache, settings: { proxyEtrs, nativeInOutage } } = this.#parts.context;
    const { table } = cache;
    const hosts = this.#inEachInstance(address);
    const kinds = hosts.map((host) => this.#kindOf(host));
    const alone = Prefix.of(address);
    if (kinds.length === 0 || kinds.includes("lisp")) return { kind: "lisp", prefix: alone };
    if (kinds.includes("unknown")) return { kind: "unknown", prefix: alone };
    // Its neighbours go to the Proxy-ETR.
    if (proxyEtrs.length > 0) return { kind: "native", prefix: alone };
    // Its neighbours may lack the specific route by which it leaves.
    if (!nativeInOutage && hosts.some((host) => cache.isUnregistered(cache.peek(host)))) {
      return { kind: "native", prefix: alone };
    }
    // The route into the device has the length 0.
    const length = Math.max(1, ...hosts.map((host) => table.uniformAround(host).length));
    return { kind: "native", prefix: Prefix.of(address, 0, length) };
  }

  /** Whether an answer is to be expected for `address` in an instance other than `instance`. */
  awaitsOthers(address: Address, instance: number): boolean {
    return !this.#parts.context.cache.servesStale &&
      this.#inEachInstance(address)
        .some((host) => host.instance !== instance && this.#kindOf(host) === "unknown");
  }

  /** Whether `address` is native in one instance and LISP in another. */
  isContested(address: Address): boolean {
    const kinds = this.#inEachInstance(address).map((host) => this.#kindOf(host));
    return kinds.includes("native") && kinds.includes("lisp");
  }

  /** Whether a LISP flow has lost its source where we do not give it back: to an EID, or in a tenant. */
  isTranslatedForGood({ original: { source }, reply }: Connection): boolean {
    if (reply.destination.equals(source)) return false;
    const { cache, settings: { database, tenants } } = this.#parts.context;
    const isLisp = (instance: number): boolean => {
      if (!database.match(Prefix.of(source, instance))) return false;
      const remote = Prefix.of(reply.source, instance);
      const slot = database.match(remote) ? NONE : cache.peek(remote);
      return slot !== NONE && cache.isPositive(slot);
    };
    const site = this.siteOf(reply.destination);
    return site !== undefined && isLisp(site.instance) || tenants.values().some(isLisp);
  }

  /** Does for the map-cache what a packet for `address` would. */
  touch(address: Address): void {
    for (const host of this.#inEachInstance(address)) this.#parts.fib.reportUse(host);
  }

  #inEachInstance(address: Address): Prefix[] {
    return this.#instances[address.family].map((each) => Prefix.of(address, each));
  }

  #kindOf(host: Prefix): Verdict["kind"] {
    const { context: { cache }, decider } = this.#parts;
    const { action, slot } = decider.foresee(host, 0, "site");
    if (slot === NONE) {
      return action === "proxy-etr" || action === "not_routable" ? "lisp" : "unknown";
    }
    if (cache.isPositive(slot) || action === "proxy-etr") return "lisp";
    if (cache.actionOf(slot) === Action["send-map-request"]) return "unknown";
    return action === "native" ? action : "lisp";
  }
}
