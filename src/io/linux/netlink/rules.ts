/** The kernel's policy rules (ip-rule(8)). */

import type { Family } from "../../../wire/address.ts";
import { concatAll, nameOf } from "../../../wire/bytes.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { cString } from "../libc.ts";
import { AF } from "../socket-calls.ts";
import {
  addressFrom,
  attribute,
  attributesOf,
  bytesOf,
  CREATE,
  DUMP,
  familyOf,
  netlink,
  netlinkQuery,
  Request,
  textFrom,
  u32,
  u32At,
} from "./netlink.ts";
import type { Sample } from "./routes.ts";

export const RuleAction = { lookup: 1, goto: 2, nop: 3, blackhole: 6, unreachable: 7 } as const;

/** The selectors that we use. Another program's rule may have more. */
export interface Rule {
  readonly family: Family;
  readonly priority: number;
  readonly protocol: number;
  readonly action: number;
  readonly table?: number;
  /** The priority that a goto leads to. */
  readonly target?: number;
  readonly from?: Prefix;
  readonly to?: Prefix;
  readonly iif?: string;
  /** The link that a local socket is tied to. */
  readonly oif?: string;
  readonly mark?: number;
  /** The bits of the mark that are compared, unless all are. */
  readonly mask?: number;
  readonly ipProtocol?: number;
  /** The rule is for the packets that its selectors do not match. */
  readonly not?: boolean;
  /** A lookup ignores a route whose prefix is this long or shorter. */
  readonly suppressLength?: number;
  /** A lookup ignores a route over a link of this group. */
  readonly suppressGroup?: number;
}

export interface ListedRule extends Rule {
  /** The rule has no selector, known to us or not, and so matches every packet. */
  readonly unconditional: boolean;
  /** A TOS, a protocol and ports that the rule's selectors match, if it has any for those. */
  readonly sample: Sample | undefined;
  /** The kernel's message, which has every selector. */
  readonly body: Uint8Array;
}

const RULE_HEADER = 12;
const Attribute = {
  to: 1,
  from: 2,
  iif: 3,
  target: 4,
  priority: 6,
  mark: 10,
  suppressGroup: 13,
  suppress: 14,
  table: 15,
  mask: 16,
  oif: 17,
  protocol: 21,
  ipProtocol: 22,
  sourcePorts: 23,
  destinationPorts: 24,
} as const;

/** FIB_RULE_INVERT */
const NOT = 2;

/** A mask that compares every bit, or a suppression that is off. */
const ALL_BITS = 0xffffffff;

/** The attributes that the kernel lists for every rule. */
const ALWAYS_LISTED: readonly number[] = [
  Attribute.priority,
  Attribute.suppress,
  Attribute.table,
  Attribute.protocol,
];

/** In the order in which the kernel tries them. */
export function readRules(family: Family): ListedRule[] {
  return netlinkQuery(Request.getRule, DUMP, Uint8Array.of(AF[family], ...new Uint8Array(11)))
    .filter((body) => familyOf(body) === family).map((body) => decodeRule(family, body));
}

/** Adds the rule after the others of its priority. Returns the kernel's error number, or 0. */
export function addRule(rule: Rule): number {
  return netlink(Request.newRule, CREATE, encodeRule(rule));
}

/** Deletes the first rule that has these selectors, even if that one has more. Returns the kernel's error number, or 0. */
export function deleteRule(rule: Rule): number {
  return netlink(Request.deleteRule, 0, encodeRule(rule));
}

/** Gives any program's rule another priority. Returns the kernel's error number, or 0. */
export function moveRule({ body, not, priority }: ListedRule, to: number): number {
  const at = (priority: number): Uint8Array =>
    concatAll([
      body.subarray(0, RULE_HEADER - 4),
      u32(not ? NOT : 0),
      ...Array.from(
        attributesOf(body, RULE_HEADER).set(Attribute.priority, u32(priority)),
        ([type, value]) => attribute(type, value),
      ),
    ]);
  return netlink(Request.newRule, CREATE, at(to)) || netlink(Request.deleteRule, 0, at(priority));
}

/** The rule as `ip rule` prints it. The text is the same for our rule and for the kernel's copy. */
export function ruleText(rule: Rule): string {
  const { priority, from, to, iif, oif, mark, mask, ipProtocol, action, table, target } = rule;
  const outcome = action === RuleAction.lookup
    ? `lookup ${table}`
    : action === RuleAction.goto
    ? `goto ${target}`
    : nameOf(RuleAction, action);
  return [
    `${priority}:`,
    rule.not && "not",
    `from ${from?.length ? from.masked().cidr : "all"}`,
    to?.length && `to ${to.masked().cidr}`,
    mark && `fwmark 0x${mark.toString(16)}${mask ? `/0x${mask.toString(16)}` : ""}`,
    iif && `iif ${iif}`,
    oif && `oif ${oif}`,
    ipProtocol && `ipproto ${ipProtocol}`,
    outcome,
    rule.suppressLength !== undefined && `suppress_prefixlength ${rule.suppressLength}`,
    rule.suppressGroup && `suppress_ifgroup ${rule.suppressGroup}`,
  ].filter(Boolean).join(" ");
}

function encodeRule(rule: Rule): Uint8Array {
  const { family, priority, protocol, action, table, target, from, to, iif, mark } = rule;
  const { mask, suppressLength, suppressGroup } = rule;
  return concatAll([
    Uint8Array.of(AF[family], to?.length ?? 0, from?.length ?? 0, 0, 0, 0, 0, action),
    u32(rule.not ? NOT : 0),
    attribute(Attribute.priority, u32(priority)),
    attribute(Attribute.protocol, Uint8Array.of(protocol)),
    ...table ? [attribute(Attribute.table, u32(table))] : [],
    ...target ? [attribute(Attribute.target, u32(target))] : [],
    ...mark ? [attribute(Attribute.mark, u32(mark))] : [],
    ...from?.length ? [attribute(Attribute.from, bytesOf(from))] : [],
    ...to?.length ? [attribute(Attribute.to, bytesOf(to))] : [],
    ...iif ? [attribute(Attribute.iif, cString(iif))] : [],
    ...rule.oif ? [attribute(Attribute.oif, cString(rule.oif))] : [],
    ...rule.ipProtocol ? [attribute(Attribute.ipProtocol, Uint8Array.of(rule.ipProtocol))] : [],
    ...mask ? [attribute(Attribute.mask, u32(mask))] : [],
    ...suppressLength === undefined ? [] : [attribute(Attribute.suppress, u32(suppressLength))],
    ...suppressGroup ? [attribute(Attribute.suppressGroup, u32(suppressGroup))] : [],
  ]);
}

function decodeRule(family: Family, body: Uint8Array): ListedRule {
  const attributes = attributesOf(body, RULE_HEADER);
  const number = (type: number): number | undefined =>
    attributes.has(type) ? u32At(attributes.get(type)!) : undefined;
  const prefix = (type: number, length: number): Prefix | undefined =>
    length > 0 ? Prefix.of(addressFrom(family, attributes.get(type)), 0, length) : undefined;
  const [iif, oif] = [attributes.get(Attribute.iif), attributes.get(Attribute.oif)];
  const unlessAll = (type: number): number | undefined =>
    number(type) === ALL_BITS ? undefined : number(type);
  const firstPort = (type: number): number | undefined => number(type)! & 0xffff || undefined;
  const sample = {
    tos: body[3],
    ipProtocol: attributes.get(Attribute.ipProtocol)?.[0],
    sourcePort: firstPort(Attribute.sourcePorts),
    destinationPort: firstPort(Attribute.destinationPorts),
  };
  return {
    family,
    body,
    priority: number(Attribute.priority) ?? 0,
    protocol: attributes.get(Attribute.protocol)?.[0] ?? 0,
    action: body[7],
    table: number(Attribute.table) || undefined,
    target: number(Attribute.target),
    from: prefix(Attribute.from, body[2]),
    to: prefix(Attribute.to, body[1]),
    iif: iif && textFrom(iif),
    oif: oif && textFrom(oif),
    mark: number(Attribute.mark),
    mask: unlessAll(Attribute.mask),
    ipProtocol: sample.ipProtocol,
    not: (u32At(body, 8) & NOT) !== 0,
    suppressLength: unlessAll(Attribute.suppress),
    suppressGroup: unlessAll(Attribute.suppressGroup),
    sample: Object.values(sample).some(Boolean) ? sample : undefined,
    unconditional: body[3] === 0 && u32At(body, 8) === 0 &&
      attributes.keys().every((type) => ALWAYS_LISTED.includes(type)),
  };
}
