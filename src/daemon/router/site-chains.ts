/**
 * The nftables chains for the site: they queue first packets, and keep NAT away from the overlay.
 *
 * A packet of the site waits in an NFQUEUE if no route leads it into the TUN device, and its pair of
 * source and destination is not in the set `native`. The verdict "native" marks the packet and has it
 * pass the chain again, which adds the pair to the set. So the daemon never changes the ruleset for a
 * flow. A pair stays for as long as it has packets, whether the daemon answers or not. One packet a
 * second is logged to the daemon, which keeps the pair's mapping fresh.
 *
 * No rule looks at connections unless the host has NAT, since such a rule turns tracking on.
 */

import {
  ACCEPT,
  address,
  constant,
  Direction,
  hasMark,
  hasStatus,
  inSet,
  isDirection,
  isFamily,
  isLink,
  isLocal,
  isProtocol,
  isRoutedTo,
  jump,
  limit,
  linkName,
  log,
  type Part,
  port,
  queue,
  remember,
  setMark,
  sourceAfterNat,
  Status,
  translateSource,
  transportByte,
} from "../../io/linux/netfilter/expressions.ts";
import type { TableContents } from "../../io/linux/netfilter/table.ts";
import { Mark } from "../../io/linux/netlink/marks.ts";
import { bytesOf } from "../../io/linux/netlink/netlink.ts";
import { Hook } from "../../io/linux/netlink/nftables.ts";
import type { Address, Family } from "../../wire/address.ts";
import { Protocol } from "../../wire/ip.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parsePrefix } from "../../wire/text.ts";
import { FAMILIES } from "./kernel-view.ts";

/** The sets that the chains look addresses up in. They change more often than the chains. */
export interface SiteSets {
  /** The site's sources are those in `site` that are not `passed`. */
  readonly site: readonly Prefix[];
  readonly passed: readonly Prefix[];
  /** The destinations whose first packets wait, apart from those that are `direct`. */
  readonly asked: readonly Prefix[];
  readonly direct: readonly Prefix[];
}

/** All else that the chains depend on. */
export interface SiteChains {
  readonly device: string;
  readonly tenantDevices: readonly string[];
  readonly tenantLinks: readonly string[];
  readonly families: readonly Family[];
  readonly queued: boolean;
  readonly eids: readonly Address[];
  /** The queues before and behind NAT. The first is also the number of the log group. */
  readonly queues: readonly number[];
  /** The agent's own ports. */
  readonly ports: readonly number[];
  /** The kernel gives a socket that names no port one from here on. */
  readonly firstClientPort: number;
  readonly hasNat: boolean;
}

/** The pairs of each family that are remembered. Further ones ask the daemon for each packet. */
const MAX_PAIRS = 262_144;

/** Milliseconds for which an idle pair is remembered, and between two reports of a busy one. */
const [IDLE_PAIR, REPORT_INTERVAL] = [5000, 1000];
const REPORTS_PER_SECOND = 2000;

/** Before reassembly and connection tracking; before and after the operator's chains; before theirs for NAT. */
export const Priority = { early: -450, first: -1000, last: 1000, nat: 90 } as const;

/** The set of the links whose packets are not the site's, whatever their source. */
const SKIPPED = "skipped";

const LATE_CHAIN = { hook: Hook.prerouting, priority: Priority.last };
const NAT_CHAIN = { hook: Hook.postrouting, priority: Priority.nat, type: "nat" } as const;

const NEVER_ROUTED = ["169.254.0.0/16", "224.0.0.0/3", "fe80::/10", "ff00::/8"].map((each) =>
  parsePrefix(each)
);

export function nativeSet(family: Family): string {
  return `native${family}`;
}

export function addSiteSets(table: TableContents, sets: SiteSets): void {
  const all = { ...sets, direct: [...NEVER_ROUTED, ...sets.direct] };
  for (const [name, prefixes] of Object.entries(all)) {
    for (const family of FAMILIES) table.networks(name + family, family, prefixes);
  }
}

/** The table needs `addSiteSets` too. */
export function addSiteChains(table: TableContents, chains: SiteChains): void {
  const { device, families, queued, hasNat } = chains;
  addSkippedLinks(table, chains);
  const early = table.chain("early", { hook: Hook.prerouting, priority: Priority.early });
  const late = table.chain("late", LATE_CHAIN);
  const own = table.chain("own", { hook: Hook.output, priority: Priority.early });
  // Every packet passes these chains, so a rule that few packets need is in a chain of its own.
  if (queued) {
    // The reverse-path filter asks for a route to the sender, which the router may not have learned yet.
    late(isLink("iifname", device), setMark(Mark.device), ACCEPT);
    for (const each of chains.ports) own(port("destination", "==", each), ACCEPT);
    own(linkName("oifname"), inSet(SKIPPED), ACCEPT);
    for (const chain of [early, late, own]) chain(hasMark("==", Mark.native), jump("decided"));
  }
  if (hasNat) late(linkName("iifname"), inSet(SKIPPED), ACCEPT);
  addMarks(table, chains);
  for (const family of families) {
    const parts = new FamilyChains(table, chains, family);
    if (queued) parts.queueFirstPackets(early, own);
    if (hasNat) parts.keepEids(late);
    if (queued) late(...parts.fromSite, jump(`ask_late${family}`));
  }
  const nat = table.chain("nat", NAT_CHAIN);
  for (const name of hasNat ? chains.tenantDevices : []) {
    for (const family of FAMILIES) {
      nat(
        isLink("oifname", name),
        isFamily(family),
        address(family, "source"),
        translateSource(family),
      );
    }
  }
}

/** After a stop, these chains lead the connections that NAT has given an EID to the fence. */
export function addFenceChains(table: TableContents, chains: SiteChains): void {
  const late = table.chain("late", LATE_CHAIN);
  addSkippedLinks(table, chains);
  late(linkName("iifname"), inSet(SKIPPED), ACCEPT);
  for (const rule of natMarkRules(table, chains)) late(...rule);
  addMarks(table, chains);
}

/** The rules that mark a packet by the source that NAT is going to give it. */
function natMarkRules(table: TableContents, chains: SiteChains): Part[][] {
  return chains.families.flatMap((family) => {
    const parts = new FamilyChains(table, chains, family);
    return [...parts.translatedToEids, parts.forwardedPortAnswers];
  });
}

function addSkippedLinks(table: TableContents, chains: SiteChains): void {
  table.links(SKIPPED, [
    "lo",
    chains.device,
    ...chains.tenantDevices,
    ...chains.tenantLinks,
  ]);
}

/** Marks the router's own packets by the source that NAT gives them, and takes the marks off once they are routed. */
function addMarks(table: TableContents, chains: SiteChains): void {
  const output = table.chain("own_late", {
    hook: Hook.output,
    priority: Priority.last,
    type: "route",
  });
  for (const rule of chains.hasNat ? natMarkRules(table, chains) : []) output(...rule);
  for (const hook of ["forward", "input", "postrouting"] as const) {
    const unmark = table.chain(`unmark_${hook}`, { hook: Hook[hook], priority: Priority.first });
    const marks = [Mark.site, Mark.device, ...chains.hasNat ? [Mark.pass] : []];
    for (const mark of marks) unmark(hasMark("==", mark), setMark(0));
  }
}

type AddRule = (...parts: Part[]) => void;

class FamilyChains {
  /** Matches a packet whose source is the site's. */
  readonly fromSite: readonly Part[];
  readonly #table: TableContents;
  readonly #chains: SiteChains;
  readonly #family: Family;
  /** Matches if the address that was loaded last is the site's. */
  readonly #inSite: readonly Part[];

  constructor(table: TableContents, chains: SiteChains, family: Family) {
    this.#table = table;
    this.#chains = chains;
    this.#family = family;
    this.#inSite = [inSet(`site${family}`), inSet(`passed${family}`, false)];
    this.fromSite = [isFamily(family), address(family, "source"), ...this.#inSite];
  }

  queueFirstPackets(early: AddRule, own: AddRule): void {
    const [table, family] = [this.#table, this.#family];
    const { device, queues, hasNat, eids } = this.#chains;
    const native = table.pairs(nativeSet(family), family, MAX_PAIRS, IDLE_PAIR);
    const reported = table.pairs(
      `reported${family}`,
      family,
      4 * REPORTS_PER_SECOND,
      REPORT_INTERVAL,
    );
    const destination = [isFamily(family), address(family, "destination")];
    const pair = [isFamily(family), address(family, "pair")];
    const report = [
      ...pair,
      inSet(reported, false),
      limit(REPORTS_PER_SECOND),
      ...pair,
      remember("add", reported),
      log(queues[0]),
    ];

    const known = table.chain(`known${family}`);
    known(...pair, remember("update", native));
    known(...report);
    known(ACCEPT);
    const decided = table.chain("decided");
    decided(...pair, remember("update", native));
    decided(isFamily(family), setMark(0), ACCEPT);
    for (const stage of ["early", "late", "own"] as const) {
      const ask = table.chain(`ask_${stage}${family}`);
      ask(...destination, inSet(`asked${family}`, false), ACCEPT);
      if (stage !== "own") {
        ask(isRoutedTo(device), ACCEPT);
        ask(linkName("iifname"), inSet(SKIPPED), ACCEPT);
      }
      ask(...destination, inSet(`direct${family}`), ACCEPT);
      ask(...pair, inSet(native), jump(`known${family}`));
      if (stage !== "own") ask(isLocal("destination"), ACCEPT);
      if (stage === "late" && hasNat) {
        // An answer to an address of NAT proves that the other end is outside LISP.
        const answered = [hasStatus(Status.replied, "!=", 0), hasMark("!=", Mark.site)];
        ask(
          ...answered,
          hasStatus(Status.sourceNat | Status.destinationNat, "!=", 0),
          jump(`known${family}`),
        );
      }
      ask(queue(queues[Number(stage === "late")]));
    }
    early(...this.fromSite, jump(`ask_early${family}`));

    // Of the router's other packets, those wait that open a connection or report an error.
    const askOwn = jump(`ask_own${family}`);
    own(...this.fromSite, askOwn);
    const icmp = isProtocol(family === 4 ? Protocol.icmp : Protocol.icmpv6);
    const errors = family === 4
      ? [3, 11].map((type) => transportByte(0, 0xff, "==", type))
      : [transportByte(0, 0xff, "<", 128)];
    for (const type of errors) own(isFamily(family), icmp, type, askOwn);
    if (!eids.some((each) => each.family === family)) return;
    own(isFamily(family), icmp, transportByte(0, 0xff, "==", family === 4 ? 8 : 128), askOwn);
    own(isFamily(family), isProtocol(Protocol.tcp), transportByte(13, 0x12, "==", 0x02), askOwn);
    own(
      isFamily(family),
      isProtocol(Protocol.udp),
      port("source", ">=", this.#chains.firstClientPort),
      askOwn,
    );
    // From a server's port it may be an answer, which must keep its source. It only brings the mapping.
    own(
      isProtocol(Protocol.udp),
      ...destination,
      inSet(`asked${family}`),
      inSet(`direct${family}`, false),
      ...report,
    );
  }

  /** Rules that mark a packet whose source NAT is going to change into one of the site. */
  get translatedToEids(): Part[][] {
    return [Direction.original, Direction.reply].map((direction) => [
      isFamily(this.#family),
      hasStatus(
        direction === Direction.original ? Status.sourceNat : Status.destinationNat,
        "!=",
        0,
      ),
      isDirection(direction),
      sourceAfterNat(this.#family, direction),
      ...this.#inSite,
      setMark(Mark.site),
    ]);
  }

  /**
   * The rule for the answers of a host whose port is forwarded from an RLOC. Those answers go natively, like all
   * packets from there. This rule must follow `translatedToEids`.
   */
  get forwardedPortAnswers(): Part[] {
    return [
      hasStatus(Status.destinationNat, "!=", 0),
      isDirection(Direction.reply),
      hasMark("==", 0),
      ...this.fromSite,
      address(this.#family, "destination"),
      inSet(`site${this.#family}`, false),
      setMark(Mark.pass),
      ACCEPT,
    ];
  }

  /** A packet of the overlay has an EID as its source, whatever NAT rules the operator has. */
  keepEids(late: AddRule): void {
    const [table, family] = [this.#table, this.#family];
    const { device, eids, queues, queued } = this.#chains;
    for (const rule of this.translatedToEids) {
      late(...rule, ...queued ? [jump(`ask_late${family}`)] : []);
    }
    late(...this.forwardedPortAnswers);

    // The first chain that translates a connection is the only one, even if it changes nothing.
    const nat = table.chain("nat", NAT_CHAIN);
    const intoDevice = isLink("oifname", device);
    nat(intoDevice, ...this.fromSite, translateSource(family));
    for (const eid of eids.filter((each) => each.family === family)) {
      nat(
        intoDevice,
        isFamily(family),
        isLocal("source"),
        constant(bytesOf(eid)),
        translateSource(family),
      );
    }

    // A connection that was translated before its destination became LISP must begin anew.
    const stale = table.chain("stale_nat", { hook: Hook.postrouting, priority: Priority.nat - 1 });
    stale(
      intoDevice,
      ...this.fromSite,
      hasStatus(Status.sourceNat | Status.destinationNat, "==", Status.sourceNat),
      isDirection(Direction.original),
      sourceAfterNat(family, Direction.original),
      inSet(`site${family}`, false),
      limit(REPORTS_PER_SECOND),
      log(queues[0]),
    );
  }
}
