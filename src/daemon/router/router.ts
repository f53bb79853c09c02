/**
 * The router role's side of the system: its TUN devices, and the rules and routes that lead into
 * them.
 *
 * The work is done in rounds, after each notice from the kernel and once a second. A round reads
 * the kernel into a `Site`, fills a `Plan` with what should be there, and changes the difference
 * (`steering.ts`, `device.ts`, `sysctl-overrides.ts`). So a start, a reload and the repair of another
 * program's change are the same code. A round never walks the database or a large table: such passes
 * run between packets, and bring another round when they end.
 *
 * What a round cannot put right becomes a problem in its plan (`conflicts.ts`, `site-reach.ts`). A
 * successor finds the kernel as it wants it, and changes nothing, so a hand-over loses no packet.
 */

import type { Agent } from "../../agent/agent.ts";
import type { TunConfig } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import { tenantsOf } from "../../config/tun.ts";
import { firstFew, type Problem } from "../../control/health/problem.ts";
import { innerMtu } from "../../control/health/process.ts";
import { attempt } from "../../io/attempt.ts";
import { openQueues, PacketQueues } from "../../io/linux/netfilter/queue.ts";
import { deleteTable, openNftables } from "../../io/linux/netfilter/table.ts";
import { nowOrNextRound } from "../../io/linux/netlink/kernel-watch.ts";
import { droppedOnSending, type Link, type LinkAddress } from "../../io/linux/netlink/links.ts";
import { Frames } from "../../io/linux/tun/frames.ts";
import type { PacketHandler } from "../../io/linux/tun/segmenter.ts";
import { Tun } from "../../io/linux/tun/tun.ts";
import type { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import { SystemError } from "../../io/system-error.ts";
import { LEAST_MTU } from "../../wire/ip.ts";
import type { Health } from "../health.ts";
import type { Underlay } from "../underlay.ts";
import { conflictingRouter } from "./conflicts.ts";
import { Device } from "./device.ts";
import { prioritiesOf, quietSysctls, raiseFence, removeFence, removeGuards } from "./fence.ts";
import { checkForwarding } from "./forwarding.ts";
import { rulesOf, tablesOf } from "./kernel-rules.ts";
import { KernelView } from "./kernel-view.ts";
import { type Layout, layoutOf } from "./layout.ts";
import { Netfilter, ownedTableOf, queuesOf } from "./netfilter.ts";
import { OwnAddresses } from "./own-addresses.ts";
import { Plan } from "./plan.ts";
import { RepeatedJob } from "./repeated-job.ts";
import { adoptLoosened, filterModes, planReversePath } from "./reverse-path.ts";
import { templatesFor } from "./site-plan.ts";
import { hiddenSites, siteProblems } from "./site-reach.ts";
import { isHostAddress, Site } from "./site.ts";
import { type RouteMtus, Steering } from "./steering.ts";
import { type Overrides, SysctlOverrides } from "./sysctl-overrides.ts";
import { Verdicts } from "./verdicts.ts";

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
  /** The device that is no tenant's comes first. */
  readonly #devices: Device[] = [];
  readonly #sysctls: SysctlOverrides;
  readonly #steering: Steering;
  readonly #netfilter: Netfilter;
  readonly #queues: PacketQueues | undefined;
  readonly #verdicts: Verdicts;
  readonly #ownAddresses = new OwnAddresses();
  /** Reads what earlier daemons have learned, once. The routes wait for that. */
  readonly #adoption: RepeatedJob;
  /** The predecessor's devices, which do not count as a conflicting router's. */
  readonly #predecessors: string[];
  /** Undefined until this router has taken over the kernel's state. */
  #layout: Layout | undefined;
  /** The first priority of the predecessor's rules, until this router's are in place. */
  #former: number | undefined;
  #addresses: readonly LinkAddress[] | undefined;
  #detachFromFib: (() => void) | undefined;
  /** Repairs wait here while a pass over the routes may find more. */
  #repaired: string[] = [];
  /** What the kernel's queues had dropped by the last round. */
  #overflows = Infinity;

  /** Changes nothing that a running daemon uses. Throws a `SystemError`. */
  constructor(config: TunConfig, parts: RouterParts) {
    const { agent, underlay: { host, plane, network, watch } } = this.#parts = parts;
    const { arena, poller, descriptors } = network as BatchedNetwork;
    const itr = agent.itr!;
    const { forwarder } = itr;
    this.#config = config;
    this.#predecessors = descriptors.unclaimed.flatMap((name) =>
      name.match(/^tun (.+)/)?.[1] ?? []
    );
    this.#sysctls = new SysctlOverrides({
      overridden: (message) => host.log("setup_warning", message),
      changed: () => parts.saveCheckpoint(),
    });
    const context = {
      clock: host.clock,
      isActive: () => this.#layout !== undefined && !poller.paused,
      poke: () => watch!.poke(),
    };
    const steering = this.#steering = new Steering(context, agent.cache.locators);
    this.#adoption = new RepeatedJob(context);

    const frames = new Frames(arena, poller, (reason, count) => host.stats.drops[reason] += count);
    const open = (name: string, packet: PacketHandler): Tun => {
      const options = { name, offloads: config.offloads, packet, lost: () => watch!.poke() };
      this.#devices.push(new Device(new Tun(frames, descriptors, options)));
      return this.#devices.at(-1)!.tun;
    };
    const tun = open(config.name, forwarder.fromSite.bind(forwarder));
    const own = new Map(
      tenantsOf(config).map(({ id, name }) => [
        id,
        open(name, (bytes, ip, end, follows) => forwarder.fromSite(bytes, ip, end, follows, id)),
      ]),
    );

    const { routes, priority } = config;
    const nftables = routes
      ? attempt(() => descriptors.claim(`nftables ${priority}`, openNftables))
      : undefined;
    const netfilter = this.#netfilter = new Netfilter(nftables, priority);
    try {
      const numbers = queuesOf(priority);
      const claim = (): number =>
        descriptors.claim(`queues ${priority}`, () => openQueues(numbers));
      this.#queues = routes ? new PacketQueues(claim(), numbers, poller) : undefined;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      netfilter.queueFailure = error.problem;
    }
    const verdicts = this.#verdicts = new Verdicts({
      itr,
      queues: this.#queues,
      netfilter,
      learned: steering.learned,
      keepNow: () => nowOrNextRound(() => this.#report(this.#round())),
    });
    // A firewall's reload may flush a table or bring NAT. If this fails, the routine round sees it.
    nowOrNextRound(() => watch!.followFirewall());

    plane.deliver = own.size === 0
      ? tun.deliver.bind(tun)
      : (packet) => (own.get(packet.instance) ?? tun).deliver(packet);
    plane.sendNatively = (packet) => {
      verdicts.handingBack(packet);
      tun.deliver(packet);
    };
    plane.routeFor = steering.main.routeFor;
    plane.isRouterAddress = this.#ownAddresses.has;
    plane.addressInSite = this.#ownAddresses.inSite;
    watch!.isNews = steering.isNews;
    watch!.listeners.push(() => this.#layout && this.#report(this.#round()));
  }

  /** For a daemon that is no router: removes what its predecessor has left. */
  static clearAfter(checkpoint?: RouterCheckpoint): void {
    if (checkpoint?.rules === undefined && !checkpoint?.loans) return;
    const sysctls = quietSysctls();
    Object.assign(sysctls.active, checkpoint.loans);
    removeFence(checkpoint.rules === undefined ? [] : [checkpoint.rules], sysctls);
  }

  get checkpoint(): RouterCheckpoint {
    return { rules: this.#priority, loans: this.#sysctls.active };
  }

  /** `sameConfig`: the predecessor had the same settings. Throws a `SystemError`. */
  start(settings: Settings, checkpoint?: RouterCheckpoint, sameConfig = false): void {
    const { host, network, watch } = this.#parts.underlay;
    Object.assign(this.#sysctls.active, checkpoint?.loans);
    const view = new KernelView();
    const conflict = this.#conflict(view);
    if (conflict) throw new SystemError(conflict.message, { remedy: conflict.remedy });
    this.#former = checkpoint?.rules;
    const priorities = this.#prioritiesIn(view);
    for (const priority of priorities) adoptLoosened(view, priority, this.#sysctls);
    removeGuards(priorities.filter((each) => each !== this.#priority));
    this.#layout = layoutOf(this.#config, settings);
    // If the predecessor has the same tables, they steer the packets while large ones are read.
    const inherited = this.#predecessors.includes(this.#config.name) &&
      tablesOf(rulesOf(view, priorities)).has(this.#layout.fenceTable);
    const plan = new Plan();
    for (const device of this.#devices) device.attach(plan, true);
    if (inherited && sameConfig) {
      // The kernel's state is right already, so the queued packets go before the first round.
      this.#netfilter.lookForNat();
      this.#observe(view, false);
      host.clock.after(CATCHING_UP, () => watch!.poke());
    } else this.#round(plan, !inherited);
    // Only a new start can bring a capability. Other problems may pass, and some traffic flows
    // meanwhile.
    const fatal = plan.problems.find(({ code }) => code === "no_net_admin");
    if (fatal) throw new SystemError(fatal.message, { code: "EPERM", remedy: fatal.remedy });
    this.#report(plan);
    // A predecessor with other priorities has a table that would queue packets for nobody.
    const { descriptors } = network as BatchedNetwork;
    for (const name of descriptors.unclaimed.filter((each) => each.startsWith("nftables "))) {
      deleteTable(descriptors.peek(name), ownedTableOf(Number(name.split(" ")[1])));
    }
    this.#queues?.listen(this.#verdicts);
    this.#queues?.requeueAll();
  }

  /** A successor has failed, and may have changed the devices and the rules, and read packets. */
  resume(): void {
    const plan = new Plan();
    for (const device of this.#devices) device.attach(plan, true);
    this.#netfilter.distrust();
    this.#steering.routes.job.stale = true;
    this.#parts.agent.itr!.forwarder.firstPackets.clear();
    this.#queues?.requeueAll();
    nowOrNextRound(() => this.#report(this.#round(plan)));
  }

  /** Call it after a reload. */
  apply(settings: Settings): void {
    this.#layout = layoutOf(this.#config, settings);
    nowOrNextRound(() => this.#report(this.#round()));
  }

  /** At a stop, which leaves the fence. The kernel's state is left alone if it is another process's. */
  close(): void {
    const layout = this.#layout;
    this.#layout = undefined;
    if (layout) {
      const view = new KernelView(this.#addresses);
      this.#detachFromFib?.();
      this.#adoption.stop();
      this.#steering.stop();
      this.#netfilter.close();
      for (const device of this.#devices) device.release(view);
      if (!this.#config.routes || this.#conflict(view)) removeFence([], this.#sysctls);
      else raiseFence(layout, view, [], this.#sysctls, this.#netfilter.hasNat);
    }
    for (const { tun } of this.#devices.splice(0)) tun.close();
  }

  get #priority(): number | undefined {
    return this.#config.routes ? this.#config.priority : undefined;
  }

  #prioritiesIn(view: KernelView): number[] {
    return prioritiesOf(view, this.#config.name, this.#priority, this.#former);
  }

  #conflict(view: KernelView): Problem | undefined {
    const devices = [...this.#devices.map(({ tun }) => tun.name), ...this.#predecessors];
    return this.#config.routes ? conflictingRouter(view, this.#config, devices) : undefined;
  }

  /** Reads the site, and tells those who handle packets. It changes nothing in the kernel. */
  #observe(view: KernelView, atOnce: boolean): Site {
    const { learned, main } = this.#steering;
    const site = new Site(view, this.#layout!, main, true, atOnce);
    this.#addresses = view.addresses;
    this.#ownAddresses.update(site);
    this.#verdicts.configure(site);
    this.#netfilter.configure(site);
    learned.configure(site, templatesFor(site, this.#routeMtus(site).site));
    if (this.#adoption.stale) {
      this.#adoption.run(() => learned.adopt(site.layout.fenceTable), atOnce);
    }
    return site;
  }

  /** With `atOnce`, large tables are read and written before it returns. */
  #round(plan = new Plan(), atOnce = false): Plan {
    const { agent } = this.#parts;
    const [steering, netfilter] = [this.#steering, this.#netfilter];
    for (const device of this.#devices) device.attach(plan, false);
    let site = this.#observe(new KernelView(), atOnce);
    if (!steering.main.routes || this.#adoption.running || this.#adoption.stale) return plan;
    const requirements = {
      mtu: this.#deviceMtu(),
      mtuIsFixed: this.#config.mtu !== undefined,
      forwarding: checkForwarding(plan, site.parts),
      filterMode: filterModes(this.#sysctls),
    };
    const eids = site.eids.filter((each) => !isHostAddress(each)).map(({ address }) => address);
    const changed = this.#devices.filter((device, index) =>
      device.keep(plan, site.view, { ...requirements, eids: index === 0 ? eids : [] })
    );
    if (changed.length > 0) site = this.#observe(new KernelView(), false);
    const { view } = site;
    plan.problems.push(...siteProblems(view, site.parts, site.layout.own));
    this.#countOverflows();

    const conflict = this.#conflict(view);
    if (conflict) {
      plan.problems.push(conflict);
      return plan;
    }
    let check: (() => void) | undefined;
    if (this.#config.routes) {
      plan.problems.push(...hiddenSites(site.connected, agent.cache));
      check = steering.plan(plan, site, netfilter, this.#routeMtus(site));
      planReversePath(plan, site, this.#sysctls);
      this.#detachFromFib ??= agent.itr!.fib.attach(steering.learned);
    } else netfilter.lookForNat();
    steering.install(plan, view, this.#prioritiesIn(view), atOnce, check && site);
    this.#former = undefined;
    this.#sysctls.keep(plan, view.links);
    this.#verdicts.report(plan);
    check?.();
    return plan;
  }

  #countOverflows(): void {
    const total = this.#devices
      .reduce((sum, { tun }) => sum + droppedOnSending(tun.index), this.#queues?.overflows ?? 0);
    this.#parts.underlay.host.stats.drops.kernel_queue_full += Math.max(0, total - this.#overflows);
    this.#overflows = total;
  }

  #routeMtus({ links, tenantLinks }: Site): RouteMtus {
    const least = this.#deviceMtu();
    const passesNative = this.#config.mtu === undefined && this.#netfilter.queueFailure;
    const site = passesNative ? routeMtuFor(links, least) : undefined;
    return { site, tenants: routeMtuFor(tenantLinks, least) };
  }

  #deviceMtu(): number {
    const { mtu, rlocs } = this.#parts.underlay.host;
    const least = this.#layout!.sample.some(({ family }) => family === 6) ? LEAST_MTU[6] : 0;
    return this.#config.mtu ?? Math.max(least, Math.min(innerMtu(mtu, rlocs), LARGEST_MTU));
  }

  #report({ problems, repaired }: Plan): void {
    const { health } = this.#parts;
    const all = this.#repaired = [...new Set([...this.#repaired, ...repaired])];
    if (all.length > 0 && !this.#steering.routes.job.running) {
      health.repaired(
        `put back what something else had changed: ${firstFew(all.splice(0), NAMED)}`,
      );
    }
    health.report("router", problems);
  }
}

/**
 * The MTU of a route into a device, if the kernel should leave large packets to the agent: because they
 * may need no tunnel, or because the agent's ICMP error is certain to reach the right tenant.
 */
function routeMtuFor(links: readonly Link[], least: number): number {
  return Math.min(LARGEST_MTU, Math.max(least, ...links.map(({ mtu }) => mtu)));
}
