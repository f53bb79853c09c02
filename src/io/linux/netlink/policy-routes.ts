/**
 * Steers the site's outbound packets into the TUN device, with three priorities of rules:
 *
 *     iif DEVICE, and from RLOC   lookup main    what we deliver or send is routed as usual
 *     to EID-PREFIX               lookup main    so is traffic within the site
 *     from EID-PREFIX             lookup TABLE   whose only route is: default dev DEVICE
 *
 * The route dies with the device. Rules that are left behind therefore lead to an empty table, and
 * packets go on to the main one.
 */

import { type Address, type Family, putAddress } from "../../../wire/address.ts";
import { concat } from "../../../wire/bytes.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { SystemError } from "../../system-error.ts";
import { cString, errnoText } from "../libc.ts";
import {
  attribute,
  attributesOf,
  CREATE,
  DUMP,
  netlink,
  netlinkQuery,
  REPLACE,
  Request,
  u32,
} from "./netlink.ts";
import { AF } from "../socket-calls.ts";

export interface RouteSettings {
  readonly name: string;
  readonly table: number;
  /** The first of three. */
  readonly priority: number;
}

/** Marks our rules and routes, so that no others are ever deleted. */
const PROTOCOL = 142;

const MAIN_TABLE = 254;
const RULE_HEADER = 12;
const RuleAttribute = { to: 1, from: 2, iif: 3, priority: 6, table: 15, protocol: 21 } as const;
const RouteAttribute = { device: 4, table: 15 } as const;

/** FR_ACT_TO_TBL in a rule, RTN_UNICAST in a route. */
const TO_TABLE = 1;

interface Rule {
  readonly family: Family;
  readonly priority: number;
  readonly table: number;
  readonly from?: Prefix;
  readonly to?: Prefix;
  readonly iif?: string;
}

export class PolicyRoutes {
  readonly #settings: RouteSettings;
  readonly #index: number;
  readonly #own: readonly Address[];
  #inUse = false;

  /** `index` is the device's, and `own` are the addresses that the agent sends from. */
  constructor(settings: RouteSettings, index: number, own: readonly Address[]) {
    this.#settings = settings;
    this.#index = index;
    this.#own = own;
  }

  /**
   * Adds and removes rules until they serve exactly `prefixes`. A rule that is right is not touched,
   * whichever process has added it, so no packet slips past.
   */
  set(prefixes: readonly Prefix[]): void {
    const { name, table, priority } = this.#settings;
    const families = new Set(prefixes.map(({ family }) => family));
    const rules: Rule[] = [
      ...Array.from(families, (family) => ({ family, priority, table: MAIN_TABLE, iif: name })),
      ...this.#own.filter((address) => prefixes.some((prefix) => prefix.holds(address)))
        .map((from) => ({
          family: from.family,
          priority,
          table: MAIN_TABLE,
          from: Prefix.of(from),
        })),
      ...prefixes.map((to) => ({
        family: to.family,
        priority: priority + 1,
        table: MAIN_TABLE,
        to,
      })),
      ...prefixes.map((from) => ({ family: from.family, priority: priority + 2, table, from })),
    ];
    this.#inUse = true;
    for (const family of families) this.#addRoute(family);
    const wanted = new Map(rules.map(encodeRule).map((rule) => [keyOf(rule), rule]));
    const surplus = rulesAt(priority).filter((rule) => !wanted.delete(keyOf(rule)));
    for (const rule of wanted.values()) {
      const error = netlink(Request.newRule, CREATE, rule);
      const family = rule[0] === AF[4] ? 4 : 6;
      if (error) throw new SystemError(`cannot add an IPv${family} rule: ${errnoText(error)}`);
    }
    for (const rule of surplus) netlink(Request.deleteRule, 0, rule);
  }

  /** Removes the rules, unless they are still another process's. */
  clear(): void {
    if (this.#inUse) clearRules(this.#settings.priority);
  }

  #addRoute(family: Family): void {
    const error = netlink(
      Request.newRoute,
      CREATE | REPLACE,
      Uint8Array.of(AF[family], 0, 0, 0, 0, PROTOCOL, 0, TO_TABLE, 0, 0, 0, 0),
      attribute(RouteAttribute.table, u32(this.#settings.table)),
      attribute(RouteAttribute.device, u32(this.#index)),
    );
    if (error) throw new SystemError(`cannot add the IPv${family} route: ${errnoText(error)}`);
  }
}

/** Removes the rules of a router with this first priority, but none of one that has `spared`. */
export function clearRules(priority: number, spared = -Infinity): void {
  for (const rule of rulesAt(priority).reverse()) {
    if (!isWithin(rule, spared)) netlink(Request.deleteRule, 0, rule);
  }
}

/** Our rules with the three priorities from `priority` on, as the kernel lists them. */
function rulesAt(priority: number): Uint8Array[] {
  return ([4, 6] as const)
    .flatMap((family) =>
      netlinkQuery(Request.getRule, DUMP, Uint8Array.of(AF[family], ...new Uint8Array(11)))
    )
    .filter((rule) =>
      attributesOf(rule, RULE_HEADER).get(RuleAttribute.protocol)?.[0] === PROTOCOL &&
      isWithin(rule, priority)
    );
}

function isWithin(rule: Uint8Array, priority: number): boolean {
  const bytes = attributesOf(rule, RULE_HEADER).get(RuleAttribute.priority);
  const step = (bytes ? bytes[0] | bytes[1] << 8 | bytes[2] << 16 : 0) - priority;
  return step >= 0 && step <= 2;
}

/** The same for a rule as we write it and as the kernel lists it. */
function keyOf(rule: Uint8Array): string {
  const attributes = attributesOf(rule, RULE_HEADER);
  return [rule.subarray(0, 3), ...Object.values(RuleAttribute).map((type) => attributes.get(type))]
    .join(" ");
}

function encodeRule({ family, priority, table, from, to, iif }: Rule): Uint8Array {
  return [
    Uint8Array.of(AF[family], to?.length ?? 0, from?.length ?? 0, 0, 0, 0, 0, TO_TABLE, 0, 0, 0, 0),
    attribute(RuleAttribute.priority, u32(priority)),
    attribute(RuleAttribute.protocol, Uint8Array.of(PROTOCOL)),
    attribute(RuleAttribute.table, u32(table)),
    ...from?.length ? [attribute(RuleAttribute.from, bytesOf(from))] : [],
    ...to?.length ? [attribute(RuleAttribute.to, bytesOf(to))] : [],
    ...iif ? [attribute(RuleAttribute.iif, cString(iif))] : [],
  ].reduce(concat);
}

function bytesOf(prefix: Prefix): Uint8Array {
  const bytes = new Uint8Array(16);
  return bytes.subarray(0, putAddress(bytes, 0, prefix));
}
