/**
 * The back end of the FIB that turns mappings into routes, where the overlay is not declared.
 *
 * A prefix with locators gets a route into the TUN device, and one in the fence. Both outlast the
 * mapping: a site stays LISP when its mapping expires or its router is down. The routes go once the
 * mapping system says that the prefix is outside LISP. The fence is also the record of what was
 * learned, and the next daemon reads it from the kernel.
 */

import { problem } from "../../control/health/problem.ts";
import { LONGEST_DEFAULT } from "../../host/data-plane.ts";
import type { Job } from "../../host/jobs.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { listTable, RouteType } from "../../io/linux/netlink/routes.ts";
import type { Fib } from "../../itr/fib/fib.ts";
import type { FibBackend, FibRoute } from "../../itr/fib/routes.ts";
import { NONE } from "../../table/columns.ts";
import { Cover } from "../../table/cover.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { type Family, isLinkLocal } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { KernelRoutes } from "./kernel-routes.ts";
import type { Layout } from "./layout.ts";
import type { Plan, RouteGroup } from "./plan.ts";
import type { LearnedPart, Templates } from "./site-plan.ts";
import type { Site } from "./site.ts";

/**
 * The prefixes that get routes as soon as the map-cache has them. Beyond that, only a destination with
 * traffic gets routes, and at the second limit it takes the place of another.
 */
const [MAX_UNUSED, MAX_LEARNED] = [131_072, 2_097_152];

/**
 * In place of a site's time, for a part of a site that is not LISP, and for a host that a specific
 * route leads to while its site has no mapping.
 */
const [NOT_LISP, ROUTED] = [-1, -2];

export class LearnedSites implements FibBackend, LearnedPart {
  readonly cover: Cover = new Cover();

  /** By prefix, in instance 0: when the site was learned, in whole milliseconds, or an exception. */
  readonly #prefixes = new PrefixMap<number>();
  readonly #routes: KernelRoutes;
  readonly #poke: () => void;
  #layout!: Layout;
  #templates!: Record<Family, Templates>;
  /** Where the router's routes are not learned, and with a declared overlay where they are. */
  #underlay = new PrefixMap<true>();
  #undeclared = new PrefixMap<Prefix>();
  #basis = "";
  #hasRouted = false;
  #nextVictim = 0;
  #isFull = false;
  /** A LISP site outside the declared overlay. */
  #outside: Prefix | undefined;

  constructor(routes: KernelRoutes, poke: () => void) {
    this.#routes = routes;
    this.#poke = poke;
  }

  get steering(): RouteGroup {
    return this.#group("steering");
  }

  get fence(): RouteGroup {
    return this.#group("fence");
  }

  /** Takes over what an earlier daemon has learned. Throws a `SystemError`. */
  *adopt(fenceTable: number): Job {
    yield* listTable(fenceTable, ({ to, protocol, type }) => {
      if (protocol !== Protocol.learned || this.#prefixes.get(to) !== undefined) return;
      this.#prefixes.set(to, type === RouteType.throw ? NOT_LISP : 0);
      this.cover.add(to);
    });
  }

  /** Call it in each round, and before any other method but `adopt`. */
  configure(site: Site, templates: Record<Family, Templates>): void {
    [this.#layout, this.#templates] = [site.layout, templates];
    const { underlay, specificallyRouted } = site;
    const devices = [templates[4], templates[6]].map(({ device }) => device?.digest);
    const basis = `${site.layout.revision} ${devices} ${underlay} ${specificallyRouted}`;
    if (basis === this.#basis) return;
    this.#basis = basis;
    [this.#underlay, this.#undeclared] = [new PrefixMap(), new PrefixMap()];
    for (const each of underlay) this.#underlay.set(each, true);
    for (const each of specificallyRouted) this.#undeclared.set(each, each);
  }

  report(plan: Plan): void {
    if (this.#isFull) {
      const message =
        `the router knows more than ${MAX_UNUSED} prefixes, and fences further ones only once they have traffic`;
      plan.problems.push(problem("fence_full", message));
    }
    if (this.#outside) {
      const message =
        `${this.#outside} is a LISP site outside tun.overlay, so its packets take no tunnel`;
      plan.problems.push(problem("outside_overlay", message));
    }
  }

  set({ prefix, action }: Pick<FibRoute, "prefix" | "action">): void {
    const { declared, overlay, instances } = this.#layout;
    if (!instances.has(prefix.instance)) return;
    const bare = Prefix.of(prefix, 0, prefix.length);
    if (this.#outside?.equals(prefix)) this.#outside = undefined;
    if (action === "native" && instances.size === 1) this.#leave(bare);
    if (action !== "encapsulate") return;
    this.learn(bare);
    if (declared && this.#isRemote(bare) && !overlay.some((each) => each.overlaps(bare))) {
      this.#outside ??= prefix;
    }
  }

  /** Only what is not fenced goes with its mapping. */
  delete(prefix: Prefix): void {
    if (this.#outside?.equals(prefix)) this.#outside = undefined;
    if (!this.#layout.instances.has(prefix.instance)) return;
    const bare = Prefix.of(prefix, 0, prefix.length);
    if (this.#prefixes.get(bare) === NOT_LISP || bare.length <= LONGEST_DEFAULT) {
      this.#put(bare, undefined);
    }
  }

  clear(): void {
    this.#outside = undefined;
    for (const family of this.#layout.families) this.#put(new Prefix(0, family, 0), undefined);
  }

  /** `prefix` is a LISP site, in instance 0. With `host`, a packet for that address waits. */
  learn(prefix: Prefix, host?: Prefix): void {
    const { table } = this.#prefixes;
    const exception = host ? table.match(host) : NONE;
    if (this.#prefixes.at(exception)! < 0) this.#put(table.prefixOf(exception), undefined);
    for (const slot of this.#hasRouted ? table.slots(prefix) : []) {
      if (this.#prefixes.at(slot) === ROUTED) this.#put(table.prefixOf(slot), undefined);
    }
    const parts = !this.#layout.declared || this.#undeclared.match(prefix)
      ? [prefix]
      : this.#undeclared.values(prefix);
    for (const each of parts) {
      if (this.#prefixes.get(each)! >= 0 || !this.#mayRoute(each)) continue;
      if (this.#hasRoom(host !== undefined)) this.#put(each, Math.floor(performance.now()));
    }
  }

  /** Milliseconds for which `host`, in instance 0, has been routed into the device. */
  ageOf(host: Prefix): number {
    const since = this.#prefixes.match(host) ?? NOT_LISP;
    return since < 0 ? 0 : since === 0 ? Infinity : performance.now() + 1 - since;
  }

  /**
   * A packet for `destination` has entered the device, and must leave natively. Takes the route away
   * from later ones. Returns false if the route has to stay, for another of the site's instances.
   */
  withdraw(destination: Prefix, fib: Fib): boolean {
    const { nativeInOutage, proxyEtrs } = this.#layout.settings.itr!;
    const host = Prefix.of(destination);
    const isLisp = (instance: number): boolean =>
      fib.actionOf(fib.lookup(Prefix.of(destination, instance))) === "encapsulate";
    if (this.#layout.instances.values().some(isLisp)) return false;
    const slot = fib.lookup(destination);
    const isNative = fib.actionOf(slot) === "native";
    if (this.#layout.declared || proxyEtrs.length > 0 || !isNative && !nativeInOutage) {
      // Only a specific route lets the packet leave, and that may not lead to the host's neighbours.
      this.#hasRouted = true;
      if (this.#prefixes.get(host) !== ROUTED && this.#hasRoom(true)) this.#put(host, ROUTED);
      return true;
    }
    const length = isNative ? fib.prefixOf(slot).length : 0;
    const { table } = this.#prefixes;
    while (this.ageOf(host) > 0) {
      const routed = table.prefixOf(table.match(host));
      if (routed.length >= length) this.#put(routed, undefined);
      else this.#leave(host.masked(length));
    }
    return true;
  }

  /** `prefix` is not LISP. Inside a site that needs a route of its own. */
  #leave(prefix: Prefix): void {
    if (this.#prefixes.get(prefix) !== NOT_LISP) this.#put(prefix, undefined);
    if (this.ageOf(prefix) > 0 && this.#hasRoom(true)) this.#put(prefix, NOT_LISP);
  }

  #hasRoom(hasTraffic: boolean): boolean {
    const { table } = this.#prefixes;
    this.#isFull = table.size >= MAX_UNUSED;
    while (hasTraffic && table.size >= MAX_LEARNED) {
      const slot = this.#nextVictim++ % table.slotLimit;
      if (table.has(slot)) this.#put(table.prefixOf(slot), undefined);
    }
    return hasTraffic || !this.#isFull;
  }

  #put(prefix: Prefix, value: number | undefined): void {
    const before = this.#prefixes.get(prefix);
    if (value === undefined && before === undefined) return;
    if (value === undefined) this.#prefixes.delete(prefix);
    else this.#prefixes.set(prefix, value);
    const { tun, fenceTable, declared } = this.#layout;
    const tables = [["fence", fenceTable], ["steering", tun.table]] as const;
    // A packet must never find a site in the fence alone, so the route into the device comes first.
    for (const [kind, table] of value! >= 0 ? tables.toReversed() : tables) {
      const template = this.#templateFor(kind, prefix, value ?? before!);
      if (template) this.#routes.set(table, prefix, template, value !== undefined);
    }
    // The route may have replaced one of the plan's, which is needed again now.
    if (value === undefined && (declared || prefix.length === 0)) this.#routes.job.stale = true;
    if (
      this.#routes.job.stale ||
      value! >= 0 && prefix.length > LONGEST_DEFAULT && this.cover.add(prefix)
    ) {
      this.#poke();
    }
  }

  #templateFor(kind: "steering" | "fence", prefix: Prefix, value: number): Templates["device"] {
    const templates = this.#templates[prefix.family];
    if (!(value === ROUTED ? this.#isRemote(prefix) : this.#mayRoute(prefix))) return undefined;
    if (kind === "steering") return value < 0 ? templates.throw : templates.device;
    // A mapping for everything must not lock the operator out.
    if (prefix.length <= LONGEST_DEFAULT || value === ROUTED) return undefined;
    return value === NOT_LISP ? templates.learnedThrow : templates.learned;
  }

  #isRemote(prefix: Prefix): boolean {
    const { families, site } = this.#layout;
    return families.includes(prefix.family) && site.match(prefix) === NONE &&
      !this.#underlay.match(prefix) && !isLinkLocal(prefix);
  }

  #mayRoute(prefix: Prefix): boolean {
    return this.#isRemote(prefix) && (!this.#layout.declared || !!this.#undeclared.match(prefix));
  }

  #group(kind: "steering" | "fence"): RouteGroup {
    const { table } = this.#prefixes;
    return {
      revision: this.#basis,
      routes: () =>
        table.slots().flatMap((slot) => {
          const prefix = table.prefixOf(slot);
          const template = this.#templateFor(kind, prefix, this.#prefixes.at(slot)!);
          return template ? [[prefix, template] as const] : [];
        }),
    };
  }
}
