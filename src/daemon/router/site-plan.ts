/**
 * Routes the overlay into the shared TUN device, and fences it off from the default route.
 *
 * The destinations are routes in two tables, and the number of rules does not grow with them:
 *
 *     TABLE   the overlay: dev DEVICE. The site's own prefixes and the underlay: throw
 *     FENCE   the overlay: unreachable. It is consulted when TABLE has lost its routes with the device
 *
 * A third table has only a default route into the device, for packets with the mark `device`.
 *
 * The rules pick the packets that these tables are for, which are the site's and those of the router
 * that have no source yet. All others jump to the last rule, so nothing changes for them:
 *
 *     PRIORITY      iif DEVICE       goto +2          what the agent hands back skips TABLE
 *                   to SITE          goto +2
 *                   from RLOC        goto +3          where the site's prefixes include one
 *                   from SITE        lookup TABLE, and goto +2
 *     PRIORITY + 1  not from 0.0.0.0 goto +3
 *                                    lookup TABLE
 *     PRIORITY + 2  to FENCED        lookup main      a specific route is a way out on purpose
 *                                    lookup FENCE
 *     PRIORITY + 3                   nop
 */

import { LONGEST_DEFAULT } from "../../host/data-plane.ts";
import { Mark, MARK_MASK } from "../../io/linux/netlink/marks.ts";
import { type RouteTemplate, templateOf } from "../../io/linux/netlink/route-template.ts";
import { type Route, routeTo, RouteType, Table } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { NONE } from "../../table/columns.ts";
import { Cover } from "../../table/cover.ts";
import { type Family, isAmong } from "../../wire/address.ts";
import { inNetworks, Prefix } from "../../wire/prefix.ts";
import { routersIn } from "./kernel-rules.ts";
import { FAMILIES, overlap } from "./kernel-view.ts";
import type { Plan, RouteGroup, WantedRule } from "./plan.ts";
import { planMarker } from "./rule-numbers.ts";
import type { Site } from "./site.ts";
import { TENANT_GROUP } from "./tenant-plan.ts";

/** The kinds of route in the two tables, for one family. */
export interface Templates {
  /** Undefined while there is no device. */
  readonly device: RouteTemplate | undefined;
  readonly throw: RouteTemplate;
  readonly unreachable: RouteTemplate;
  /** These two are for the fence of a learned site, and for a part of it that is not LISP. */
  readonly learned: RouteTemplate;
  readonly learnedThrow: RouteTemplate;
}

/** What the router has learned, where the overlay is not declared. */
export interface LearnedPart {
  readonly cover: Cover;
  readonly steering: RouteGroup;
  readonly fence: RouteGroup;
}

/** One metric for every kind of route, so that one replaces another in a single step. */
const METRIC = 2048;

/** The site's prefixes that the fence has a route for while no daemon runs. */
const MAX_LEFT_BEHIND = 1024;

/** `mtu` is that of the routes into the device, unless the device's own applies. */
export function templatesFor({ device, eids }: Site, mtu?: number): Record<Family, Templates> {
  const [ipv4, ipv6] = FAMILIES.map((family): Templates => {
    const source = eids.find(({ address }) => address.family === family)?.address;
    const plain = (type: number, protocol?: number): RouteTemplate =>
      templateOf(family, { type, protocol, metric: METRIC });
    const type = RouteType.unicast;
    return {
      device: device &&
        templateOf(family, { type, metric: METRIC, link: device.index, source, mtu }),
      throw: plain(RouteType.throw),
      unreachable: plain(RouteType.unreachable),
      learned: plain(RouteType.unreachable, Protocol.learned),
      learnedThrow: plain(RouteType.throw, Protocol.learned),
    };
  });
  return { 4: ipv4, 6: ipv6 };
}

export function planRules(plan: Plan, site: Site, learned: Cover): void {
  const { layout: { tun: { name, table, priority }, fenceTable, cover, overlay, families } } = site;
  const fenced = new Cover([...cover.prefixes, ...overlay, ...learned.prefixes]).prefixes;
  const others = routersIn(site.view).filter(({ device }) =>
    device !== name && site.view.link(device)
  );
  // Even without a prefix, the rules tell a second router that the priorities are taken.
  for (const family of families.length > 0 ? families : [4 as const]) {
    const add = (offset: number, rank: number, rule: Partial<WantedRule>): void =>
      plan.rule({ family, priority: priority + offset, rank, ...rule });
    const goto = (offset: number): Partial<WantedRule> => (
      { action: RuleAction.goto, target: priority + offset }
    );
    const marked = (mark: number): Partial<WantedRule> => ({ mark, mask: MARK_MASK });
    const ofFamily = (all: readonly Prefix[]): Prefix[] =>
      all.filter((each) => each.family === family);

    const covered = ofFamily(cover.prefixes);
    const suppressGroup = site.tenants.length > 0 ? TENANT_GROUP : undefined;
    const specific = { table: Table.main, suppressLength: LONGEST_DEFAULT, suppressGroup };
    const markRules = [
      { ...marked(Mark.device), table: site.layout.deviceTable },
      { ...marked(Mark.site), table },
    ];
    const inOrder: Partial<WantedRule>[][] = [
      [
        { iif: name, ...goto(2) },
        { ...marked(Mark.pass), ...goto(3) },
        ...others.map(({ device: iif }) => ({ iif, ...goto(3) })),
      ],
      // Packets for the site take the main table's routes, before the operator's later rules.
      cover.exact ? covered.map((to) => ({ to, ...goto(2) })) : [],
      // The ICMP error for a refused packet may have that packet's mark.
      cover.exact ? [] : [{ ...marked(Mark.refused), ...specific }],
      [...markRules, { ...marked(Mark.refused), action: RuleAction.unreachable }],
      [{ ...marked(Mark.site), ...goto(2) }],
      ofFamily(site.passed).map((from) => ({ from, ...goto(3) })),
      covered.map((from) => ({ from, table })),
      covered.map((from) => ({ from, ...goto(2) })),
      cover.exact ? [] : covered.map((to) => ({ to, ...specific })),
    ];
    // The ranks before these are for the rules that keep packets out.
    inOrder.forEach((rules, index) => rules.forEach((rule) => add(0, 2 + index, rule)));

    // A marked packet of the router has yet to get its EID, so the operator's `from` rule for an
    // RLOC would take that packet.
    const sourceRulePriority = site.view.rules.find(({ family: each, protocol, from }) =>
      each === family && protocol !== Protocol.steering && from &&
      site.view.addresses.some(({ address }) =>
        from.holds(address)
      )
    )?.priority ?? 0;
    for (
      const rule of site.running && sourceRulePriority > 1 && sourceRulePriority <= priority
        ? markRules
        : []
    ) {
      plan.rule({ family, priority: sourceRulePriority - 1, iif: "lo", ...rule });
    }
    if (!site.running) planMarker(plan, family, name, priority);

    // In IPv6, a packet without a source matches no rule that names one.
    const sourced = family === 4
      ? [{ not: true, from: new Prefix(0, 4, 32) }]
      : [0, 1 << 31].map((w0) => ({ from: new Prefix(0, 6, 1, w0) }));
    for (const sender of sourced) add(1, 0, { ...sender, ...goto(3) });
    // `iif lo` leaves out the kernel's check of a new IPv6 gateway, which fails at a `throw` route.
    add(1, 1, { iif: "lo", table, suppressLength: LONGEST_DEFAULT });

    for (const to of ofFamily(fenced)) add(2, 1, { to, ...specific });
    add(2, 2, { table: fenceTable });
    add(3, 0, { action: RuleAction.nop });
  }
}

/** Without `queued`, no first packet can wait in the kernel, so whatever may be LISP enters the device. */
export function planRoutes(
  plan: Plan,
  site: Site,
  templates: Record<Family, Templates>,
  learned: LearnedPart,
  queued: boolean,
): void {
  const { layout, running } = site;
  const { tun: { table }, fenceTable, overlay, declared, families, settings } = layout;
  const add = (table: number, prefixes: readonly Prefix[], kind: keyof Templates): void => {
    for (const to of prefixes) {
      const template = families.includes(to.family) && templates[to.family][kind];
      if (template) plan.route(table, to, template);
    }
  };
  const addSite = (
    table: number,
    kind: Record<Family, keyof Templates>,
    but: Prefix[] = [],
  ): void =>
    plan.routes(table, {
      revision: `site ${layout.revision} ${kind[4]} ${kind[6]} ${but}`,
      *routes() {
        for (const slot of layout.site.slots()) {
          const to = layout.site.prefixOf(slot);
          if (!but.some((each) => each.covers(to))) {
            yield [to, templates[to.family][kind[to.family]]!];
          }
        }
      },
    });
  const throws = { 4: "throw", 6: "throw" } as const;
  const outside = overlay.filter((each) => layout.site.match(each) === NONE);
  const everything = families.map((family) => new Prefix(0, family, 0));

  if (running) {
    add(table, site.underlay, "throw");
    add(layout.deviceTable, everything, "device");
    addSite(table, throws, planOverlapped(plan, site));
    plan.routes(table, learned.steering);
    if (queued) add(table, site.specificallyRouted, "throw");
    const takesAll = !declared && (!queued || settings.itr!.proxyEtrs.length > 0);
    add(table, takesAll ? everything : outside, "device");
  }

  const fenced = [...layout.cover.prefixes, ...overlay, ...learned.cover.prefixes];
  const servers = layout.servers.filter((each) => inNetworks(fenced, each));
  add(fenceTable, servers.map((each) => Prefix.of(each)), "throw");
  if (running) {
    // A part of the site that has no route must not leave by the uplink. Another table may route it.
    const routes = site.view.operatorsRoutes;
    const elsewhere = routes.filter(({ to, table }) =>
      table !== Table.main && to.length > LONGEST_DEFAULT
    )
      .map(({ to }) => to).filter((to) =>
        layout.site.match(to) !== NONE || layout.site.hasAnyIn(to)
      );
    add(fenceTable, elsewhere.filter((to) => layout.site.match(to) !== NONE), "throw");
    for (const to of elsewhere) plan.routes(fenceTable, sitePrefixesIn(to));
    const kindOf = (family: Family): keyof Templates =>
      routes.some((route) => route.to.family === family && leadsInward(site, route))
        ? "throw"
        : "unreachable";
    addSite(fenceTable, { 4: kindOf(4), 6: kindOf(6) });
  } else if (layout.site.size <= MAX_LEFT_BEHIND) addSite(fenceTable, throws);
  plan.routes(fenceTable, learned.fence);
  // The fence of a default route would lock the router's own traffic in.
  add(fenceTable, outside.filter(({ length }) => length > LONGEST_DEFAULT), "unreachable");
  planWideFence(plan, site, outside.filter(({ length }) => length <= LONGEST_DEFAULT));

  function sitePrefixesIn(within: Prefix): RouteGroup {
    return {
      revision: `site ${layout.revision} in ${within}`,
      routes: () =>
        layout.site.slots(within).map((
          slot,
        ) => [layout.site.prefixOf(slot), templates[within.family].throw]),
    };
  }
}

/** A declared overlay such as 0.0.0.0/0 is fenced for the site alone, by rules. */
function planWideFence(plan: Plan, { layout }: Site, wide: readonly Prefix[]): void {
  const { tun: { priority }, cover } = layout;
  for (const to of wide) {
    for (const from of cover.prefixes.filter(({ family }) => family === to.family)) {
      const action = RuleAction.unreachable;
      plan.rule({ family: to.family, priority: priority + 2, rank: 3, from, to, action });
    }
  }
}

/** Whether `route` is a default route that may lead to the site, as on a router with one link. */
function leadsInward({ view, layout, links }: Site, { to, hops }: Route): boolean {
  const isUplink = (index: number): boolean =>
    view.addresses.some((each) => each.index === index && isAmong(layout.own, each.address)) ||
    layout.servers.slice(0, 4).some((server) => routeTo(server)?.hops[0]?.link === index);
  if (to.length > 0) return false;
  if (links.filter(({ master }) => !master).length <= 1) return true;
  // With a specific route for the site, a default route over some other link is one more uplink.
  const hasOwnRoute = view.routesIn(Table.main).some((route) =>
    route.to.family === to.family && route.to.length > LONGEST_DEFAULT &&
    route.hops[0].link !== hops[0]?.link &&
    layout.site.match(route.to) !== NONE
  );
  return !hasOwnRoute && !hops.some(({ link }) => isUplink(link));
}

/**
 * The main table has the tenants' networks too. A prefix of the site that overlaps one is looked up
 * in TABLE instead, which gets copies of the site's own routes for it. Returns those prefixes.
 */
function planOverlapped(plan: Plan, { view, layout, main, parts, tenantLinks }: Site): Prefix[] {
  const { table, priority } = layout.tun;
  const foreign = tenantLinks.flatMap((link) => view.routesOver(link)).filter(({ to }) =>
    to.length > 0
  );
  const overlapped = parts[0].prefixes.filter((prefix) =>
    foreign.some(({ to }) => overlap(prefix, to))
  )
    .map((each) => Prefix.of(each, 0, each.length));
  for (const to of overlapped) {
    plan.rule({ family: to.family, priority, to, table, suppressLength: 0 });
  }
  for (const { route: { to }, template } of overlapped.length > 0 ? main.copies.get(0) ?? [] : []) {
    if (overlapped.some((prefix) => prefix.overlaps(to))) plan.route(table, to, template);
  }
  return overlapped;
}
