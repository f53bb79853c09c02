/**
 * Steers the site's outbound packets into the TUN device, with three priorities of rules:
 *
 *     iif DEVICE, and from RLOC   lookup main    what we deliver or send is routed as usual
 *     to EID-PREFIX               lookup main    so is traffic within the site
 *     from EID-PREFIX             lookup TABLE   whose only route is: default dev DEVICE
 *
 * The route dies with the device. Rules that a crash leaves therefore lead to an empty table, and
 * packets go on to the main one.
 */

import { type Address, type Family, putAddress } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { SystemError } from "../system-error.ts";
import { cString, errnoText } from "./libc.ts";
import { attribute, CREATE, netlink, Request, u32 } from "./netlink.ts";
import { AF } from "./socket-calls.ts";

export interface RouteSettings {
  readonly name: string;
  readonly table: number;
  /** The first of three. */
  readonly priority: number;
}

/** Marks our rules and routes, so that no others are ever deleted. */
const PROTOCOL = 142;

const MAIN_TABLE = 254;
const RuleAttribute = { to: 1, from: 2, iif: 3, priority: 6, table: 15, protocol: 21 } as const;
const RouteAttribute = { device: 4, table: 15 } as const;

/** FR_ACT_TO_TBL in a rule, RTN_UNICAST in a route. */
const TO_TABLE = 1;

interface Rule {
  readonly family: Family;
  readonly step: number;
  readonly table: number;
  readonly from?: Prefix;
  readonly to?: Prefix;
  readonly iif?: string;
}

export class PolicyRoutes {
  readonly #settings: RouteSettings;
  readonly #index: number;
  readonly #rlocs: readonly Address[];
  readonly #installed = new Map<string, Rule>();
  readonly #routed = new Set<Family>();

  /** Removes the rules that an earlier process left. `index` is the device's. */
  constructor(settings: RouteSettings, index: number, rlocs: readonly Address[]) {
    this.#settings = settings;
    this.#index = index;
    this.#rlocs = rlocs;
    this.clear();
  }

  /** Adds and removes rules until they serve exactly `prefixes`. */
  set(prefixes: readonly Prefix[]): void {
    const { name, table } = this.#settings;
    const families = new Set(prefixes.map(({ family }) => family));
    const rules: Rule[] = [
      ...Array.from(families, (family) => ({ family, step: 0, table: MAIN_TABLE, iif: name })),
      ...this.#rlocs.filter((rloc) => prefixes.some((prefix) => prefix.holds(rloc)))
        .map((rloc) => ({
          family: rloc.family,
          step: 0,
          table: MAIN_TABLE,
          from: Prefix.of(rloc),
        })),
      ...prefixes.map((to) => ({ family: to.family, step: 1, table: MAIN_TABLE, to })),
      ...prefixes.map((from) => ({ family: from.family, step: 2, table, from })),
    ];
    for (const family of families) if (!this.#routed.has(family)) this.#addRoute(family);
    const wanted = new Map(rules.map((rule) => [JSON.stringify(rule), rule]));
    for (const [key, rule] of this.#installed) {
      if (wanted.delete(key)) continue;
      this.#request(Request.deleteRule, 0, rule);
      this.#installed.delete(key);
    }
    for (const [key, rule] of wanted) {
      const error = this.#request(Request.newRule, CREATE, rule);
      if (error) throw new SystemError(`cannot add an IPv${rule.family} rule: ${errnoText(error)}`);
      this.#installed.set(key, rule);
    }
  }

  clear(): void {
    this.#installed.clear();
    for (const family of [4, 6] as const) {
      // Table 0 matches any rule of ours with this priority.
      for (const step of [2, 1, 0]) {
        while (!this.#request(Request.deleteRule, 0, { family, step, table: 0 }));
      }
    }
  }

  #addRoute(family: Family): void {
    const error = netlink(
      Request.newRoute,
      CREATE,
      Uint8Array.of(AF[family], 0, 0, 0, 0, PROTOCOL, 0, TO_TABLE, 0, 0, 0, 0),
      attribute(RouteAttribute.table, u32(this.#settings.table)),
      attribute(RouteAttribute.device, u32(this.#index)),
    );
    if (error) throw new SystemError(`cannot add the IPv${family} route: ${errnoText(error)}`);
    this.#routed.add(family);
  }

  #request(type: number, flags: number, { family, step, table, from, to, iif }: Rule): number {
    const lengths = [to?.length ?? 0, from?.length ?? 0];
    return netlink(
      type,
      flags,
      Uint8Array.of(AF[family], ...lengths, 0, 0, 0, 0, TO_TABLE, 0, 0, 0, 0),
      attribute(RuleAttribute.priority, u32(this.#settings.priority + step)),
      attribute(RuleAttribute.protocol, Uint8Array.of(PROTOCOL)),
      attribute(RuleAttribute.table, u32(table)),
      ...from ? [attribute(RuleAttribute.from, bytesOf(from))] : [],
      ...to ? [attribute(RuleAttribute.to, bytesOf(to))] : [],
      ...iif ? [attribute(RuleAttribute.iif, cString(iif))] : [],
    );
  }
}

function bytesOf(prefix: Prefix): Uint8Array {
  const bytes = new Uint8Array(16);
  return bytes.subarray(0, putAddress(bytes, 0, prefix));
}
