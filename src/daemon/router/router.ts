/**
 * The router role's side of the system: its TUN devices, and the rules and routes that lead into
 * them.
 *
 * The work is done in rounds, after each notice from the kernel and once a second. A round reads
 * the kernel into a `KernelView`, fills a `Plan` with what should be there (`site-plan.ts`,
 * `tenant-plan.ts`, `reverse-path.ts`), and changes the difference (`device.ts`, `steering.ts`,
 * `sysctl-overrides.ts`). So a start, a reload and the repair of another program's change are the
 * same code.
 *
 * What a round cannot put right becomes a problem in its plan (`conflicts.ts`, `site-reach.ts`). A
 * successor finds the kernel as it wants it, and changes nothing, so a hand-over loses no packet.
 */

import type { Agent } from "../../agent/agent.ts";
import type { TunConfig } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import { type Tenant, tenantsOf } from "../../config/tun.ts";
import { firstFew, type Problem } from "../../control/health/problem.ts";
import { innerMtu } from "../../control/health/process.ts";
import { nowOrNextRound } from "../../io/linux/netlink/kernel-watch.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { Frames } from "../../io/linux/tun/frames.ts";
import type { PacketHandler } from "../../io/linux/tun/segmenter.ts";
import { Tun } from "../../io/linux/tun/tun.ts";
import type { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import { SystemError } from "../../io/system-error.ts";
import type { Address } from "../../wire/address.ts";
import { LEAST_MTU } from "../../wire/ip.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Health } from "../health.ts";
import { referenceDestinations } from "../host/uplink-watch.ts";
import type { Underlay } from "../underlay.ts";
import { checkTable, conflictingRouter, planEarlierRuleCheck } from "./conflicts.ts";
import { Device } from "./device.ts";
import { checkForwarding } from "./forwarding.ts";
import { KernelView } from "./kernel-view.ts";
import { LocalRoutes } from "./local-routes.ts";
import { NativePath } from "./native.ts";
import { OwnAddresses } from "./own-addresses.ts";
import { Plan } from "./plan.ts";
import { adoptLoosened, filterModes, planReversePath } from "./reverse-path.ts";
import { partsOf } from "./site-part.ts";
import { connectedNetworks, planSite, type Site } from "./site-plan.ts";
import { hiddenSites, siteProblems } from "./site-reach.ts";
import { Steering } from "./steering.ts";
import { type Overrides, SysctlOverrides } from "./sysctl-overrides.ts";
import { clearTenantGuard, TenantGuard } from "./tenant-guard.ts";
import { planTenants } from "./tenant-plan.ts";
import { UnderlayLinks } from "./underlay-links.ts";

export interface RouterParts {
  readonly agent: Agent;
  readonly underlay: Underlay;
  readonly health: Health;
  /** The router's `checkpoint` has changed. */
  saveCheckpoint(): void;
}

/** What a router leaves for the next daemon. Other releases read these names. */
export interface RouterCheckpoint {
  /** The first priority of the policy rules that are in place. */
  readonly rules?: number;
  readonly loans?: Overrides;
}

/** The largest MTU of a TUN device that leaves room for the tunnel's headers. */
const LARGEST_MTU = 65_000;

/** Milliseconds for a successor to work off the queues. */
const CATCHING_UP = 100;

/** The number of repairs that one line of the log names. */
const NAMED = 4;

export class Router {
  readonly #config: TunConfig;
  readonly #parts: RouterParts;
  readonly #tenants: readonly Tenant[];
  /** The device that is no tenant's comes first. */
  readonly #devices: Device[] = [];
  readonly #sysctls: SysctlOverrides;
  readonly #steering = new Steering();
  readonly #localRoutes = new LocalRoutes();
  readonly #ownAddresses = new OwnAddresses();
  readonly #tenantGuard: TenantGuard | undefined;
  readonly #underlayLinks: UnderlayLinks;
  readonly #native: NativePath;
  /** The predecessor's devices, which do not count as a conflicting router's. */
  readonly #predecessors: string[];
  /** The other routers and the servers that the config names. */
  #routers: readonly Address[] = [];
  /** The database's prefixes. Undefined until this router has taken over the kernel's state. */
  #prefixes: readonly Prefix[] | undefined;

  /** Changes nothing that a running daemon uses. Throws a `SystemError`. */
  constructor(config: TunConfig, parts: RouterParts) {
    const { agent, underlay: { host, plane, network, watch }, health } = this.#parts = parts;
    const { arena, poller, descriptors } = network as BatchedNetwork;
    const { forwarder } = agent.itr!;
    this.#config = config;
    const tenants = this.#tenants = tenantsOf(config);
    this.#predecessors = descriptors.unclaimed.flatMap((name) =>
      name.match(/^tun (.+)/)?.[1] ?? []
    );
    this.#sysctls = new SysctlOverrides({
      overridden: (message) => host.log("setup_warning", message),
      changed: () => parts.saveCheckpoint(),
    });
    if (config.routes && tenants.length > 0) {
      this.#tenantGuard = new TenantGuard(
        host.clock,
        config.priority,
        tenants,
        agent.settings.itr!.dataPort,
      );
      // A firewall reload usually removes the table. If this fails, the routine round puts it back.
      nowOrNextRound(() => watch!.followFirewall());
    }
    this.#underlayLinks = new UnderlayLinks(config.rloc_interfaces, agent.cache.locators);

    const frames = new Frames(arena, poller, (reason, count) => host.stats.drops[reason] += count);
    const open = (name: string, packet: PacketHandler): Tun => {
      const options = { name, offloads: config.offloads, packet, lost: () => watch!.poke() };
      this.#devices.push(new Device(new Tun(frames, descriptors, options)));
      return this.#devices.at(-1)!.tun;
    };
    const tun = open(config.name, forwarder.fromSite.bind(forwarder));
    const own = new Map(tenants.map(({ id, name }) => [
      id,
      open(name, (bytes, ip, end, follows) => forwarder.fromSite(bytes, ip, end, follows, id)),
    ]));
    const table = config.routes ? config.table : undefined;
    this.#native = new NativePath({ agent, poller, watch: watch!, health, tun, table });
    plane.deliver = own.size === 0
      ? tun.deliver.bind(tun)
      : (packet) => (own.get(packet.instance) ?? tun).deliver(packet);
    plane.sendNatively = this.#native.send.bind(this.#native);
    plane.restoreSource = this.#native.restoreSource.bind(this.#native);
    plane.routeFor = this.#localRoutes.find;
    plane.isRouterAddress = this.#ownAddresses.has;
    watch!.listeners.push(() => this.#prefixes && this.#report(this.#round()));
  }

  /** For a daemon that is no router: removes what its predecessor has left. */
  static clearAfter(checkpoint?: RouterCheckpoint): void {
    if (checkpoint?.rules === undefined && !checkpoint?.loans) return;
    const sysctls = new SysctlOverrides({ overridden: () => {}, changed: () => {} });
    Object.assign(sysctls.active, checkpoint.loans);
    clear(new KernelView(), new Steering(), sysctls, checkpoint.rules);
  }

  get checkpoint(): RouterCheckpoint {
    return { rules: this.#priority, loans: this.#sysctls.active };
  }

  /** `sameConfig`: the predecessor had the same settings. Throws a `SystemError`. */
  start(settings: Settings, checkpoint?: RouterCheckpoint, sameConfig = false): void {
    Object.assign(this.#sysctls.active, checkpoint?.loans);
    if (sameConfig && this.#predecessors.includes(this.#config.name)) {
      return this.#resumeInPlace(settings);
    }
    const view = new KernelView();
    const conflict = this.#conflict(view);
    if (conflict) throw new SystemError(conflict.message, { remedy: conflict.remedy });
    for (const priority of new Set([this.#priority, checkpoint?.rules])) {
      if (priority === undefined) continue;
      adoptLoosened(view, priority, this.#sysctls);
      if (!this.#tenantGuard || priority !== this.#priority) clearTenantGuard(view, priority);
    }
    this.#route(settings);
    const plan = this.#round(true, checkpoint?.rules);
    // Only a new start can bring a capability. Other problems may pass, and some traffic flows
    // meanwhile.
    const fatal = plan.problems.find(({ code }) => code === "no_net_admin");
    if (fatal) throw new SystemError(fatal.message, { code: "EPERM", remedy: fatal.remedy });
    this.#report(plan);
  }

  /** A successor has failed, and may have changed the devices and the rules. */
  resume(): void {
    nowOrNextRound(() => this.#report(this.#round(true)));
  }

  /** Call it after a reload. */
  apply(settings: Settings): void {
    this.#route(settings);
    nowOrNextRound(() => this.#report(this.#round()));
  }

  /** At a stop. The kernel's state is left alone if it is still another process's. */
  close(): void {
    if (this.#prefixes) {
      this.#prefixes = undefined;
      const view = new KernelView();
      this.#native.close();
      for (const device of this.#devices) device.release(view);
      this.#tenantGuard?.clear();
      clear(view, this.#steering, this.#sysctls, this.#conflict(view) ? undefined : this.#priority);
    }
    for (const { tun } of this.#devices.splice(0)) tun.close();
  }

  get #priority(): number | undefined {
    return this.#config.routes ? this.#config.priority : undefined;
  }

  /** The kernel's state is right already, so the queued packets go before the first round. */
  #resumeInPlace(settings: Settings): void {
    const { host, watch } = this.#parts.underlay;
    for (const device of this.#devices) device.attach(new Plan(), true);
    this.#route(settings);
    nowOrNextRound(() => {
      const view = new KernelView({ withRules: false });
      this.#updatePacketTables(view, this.#siteIn(view));
    });
    host.clock.after(CATCHING_UP, () => watch!.poke());
  }

  #updatePacketTables(view: KernelView, { links, parts }: Site): void {
    this.#localRoutes.update(view, links);
    this.#ownAddresses.update(view, parts);
  }

  #route(settings: Settings): void {
    const prefixes = this.#prefixes = settings.etr.database.map(({ eid }) => eid);
    this.#routers = referenceDestinations(settings);
    this.#native.start(this.#shared(prefixes));
  }

  #shared(prefixes: readonly Prefix[]): Prefix[] {
    return prefixes.filter(({ instance }) => !this.#tenants.some(({ id }) => id === instance));
  }

  #conflict(view: KernelView): Problem | undefined {
    const { routes, priority, table } = this.#config;
    const tables = [table, ...this.#tenants.map(({ table }) => table)];
    const devices = [...this.#devices.map(({ tun }) => tun.name), ...this.#predecessors];
    return routes ? conflictingRouter(view, { priority, tables, devices }) : undefined;
  }

  /**
   * With `takingOver`, another daemon has had the kernel's state, with its rules from `former` on.
   */
  #round(takingOver = false, former?: number): Plan {
    const plan = new Plan();
    for (const device of this.#devices) device.attach(plan, takingOver);
    let view = new KernelView();
    let site = this.#siteIn(view);
    const requirements = {
      mtu: this.#deviceMtu(),
      mtuIsFixed: this.#config.mtu !== undefined,
      forwarding: checkForwarding(plan, site.parts),
      filterMode: filterModes(this.#sysctls),
    };
    if (this.#devices.filter((device) => device.keep(plan, view, requirements)).length > 0) {
      site = this.#siteIn(view = new KernelView());
    }
    this.#updatePacketTables(view, site);
    plan.problems.push(
      ...siteProblems(view, site.parts, site.own),
      ...this.#config.routes
        ? hiddenSites(connectedNetworks(view, site), this.#parts.agent.cache)
        : [],
    );

    const conflict = this.#conflict(view);
    if (conflict) {
      plan.problems.push(conflict);
      return plan;
    }
    if (this.#config.routes) {
      this.#tenantGuard?.keep(
        plan,
        takingOver,
        this.#underlayLinks.find(view, site, this.#routers),
      );
      planSite(plan, view, site);
      planTenants(plan, view, site, this.#tenants, routeMtuFor(site.tenantLinks, requirements.mtu));
      planReversePath(plan, view, site, this.#sysctls);
      checkTable(plan, site.table);
    }
    const checkEarlierRules = this.#config.routes
      ? planEarlierRuleCheck(plan, view, site)
      : undefined;
    this.#steering.keep(plan, view, [this.#priority, former].filter((each) => each !== undefined));
    this.#sysctls.keep(plan, view.links);
    checkEarlierRules?.();
    return plan;
  }

  #siteIn(view: KernelView): Site {
    const { name, table, priority, mtu } = this.#config;
    const { rlocs, serviceAddresses } = this.#parts.underlay.host;
    const parts = partsOf(view, name, this.#prefixes!, this.#tenants);
    const [{ prefixes, links }, ...tenants] = parts;
    return {
      name,
      table,
      priority,
      parts,
      prefixes,
      own: [...rlocs, ...serviceAddresses],
      links,
      tenantLinks: view.links.filter((link) => tenants.some(({ links }) => links.includes(link))),
      routeMtu: mtu === undefined ? routeMtuFor(links, this.#deviceMtu()) : undefined,
    };
  }

  #deviceMtu(): number {
    const { mtu, rlocs } = this.#parts.underlay.host;
    const least = this.#prefixes!.some(({ family }) => family === 6) ? LEAST_MTU[6] : 0;
    return this.#config.mtu ?? Math.max(least, Math.min(innerMtu(mtu, rlocs), LARGEST_MTU));
  }

  #report({ problems, repaired }: Plan): void {
    const { health } = this.#parts;
    if (repaired.length > 0) {
      health.repaired(`put back what something else had changed: ${firstFew(repaired, NAMED)}`);
    }
    health.report("router", problems);
  }
}

/**
 * The MTU of a route into a device. With the device's own MTU, the kernel would refuse large
 * packets that need no tunnel. If a packet is too large for a tunnel, the agent sends the ICMP
 * error.
 */
function routeMtuFor(links: readonly Link[], least: number): number {
  return Math.min(LARGEST_MTU, Math.max(least, ...links.map(({ mtu }) => mtu)));
}

function clear(
  view: KernelView,
  steering: Steering,
  sysctls: SysctlOverrides,
  priority?: number,
): void {
  if (priority !== undefined) {
    clearTenantGuard(view, priority);
    steering.keep(new Plan(), view, [priority]);
  }
  sysctls.keep(new Plan(), view.links);
}
