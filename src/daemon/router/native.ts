/**
 * Sends a packet for a non-LISP address on its way, without a tunnel. Where the kernel tracks no
 * connections, it is written back to the device. Where it does, NAT and the firewall must see the
 * flow as they would without the agent, so it is led around the device: see itr/forwarding/bypass.
 */

import type { Agent } from "../../agent/agent.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import type { Clock } from "../../host/clock.ts";
import type { Packet } from "../../host/data-plane.ts";
import type { KernelWatch } from "../../io/linux/netlink/kernel-watch.ts";
import type { Poller } from "../../io/linux/poller.ts";
import { Conntrack } from "../../io/linux/tracking/conntrack.ts";
import type { Tun } from "../../io/linux/tun/tun.ts";
import { Judge } from "../../itr/forwarding/bypass/judge.ts";
import { BypassKeeper } from "../../itr/forwarding/bypass/keeper.ts";
import { MAX_ROUTES } from "../../itr/forwarding/bypass/routes.ts";
import { SecondPass } from "../../itr/forwarding/bypass/second-pass.ts";
import { SourceRestorer } from "../../itr/forwarding/bypass/source-restorer.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Health } from "../health.ts";
import { NativeKernel } from "./native-kernel.ts";

export interface NativeParts {
  readonly agent: Agent;
  readonly poller: Poller;
  readonly watch: KernelWatch;
  readonly health: Health;
  readonly tun: Tun;
  /** The routing table that leads into `tun`. Undefined if the operator manages the routes. */
  readonly table: number | undefined;
}

/** Milliseconds for which the answer to whether the kernel tracks connections holds. */
const TRACKING_KNOWN = 1;

/** Listing this many connections delays a successor's start by no more than a few milliseconds. */
const FEW_CONNECTIONS = 1024;

interface Bypassing {
  readonly kernel: NativeKernel;
  readonly judge: Judge;
  readonly keeper: BypassKeeper;
  readonly pass: SecondPass;
  readonly restorer: SourceRestorer;
}

export class NativePath {
  readonly #parts: NativeParts;
  readonly #clock: Clock;
  readonly #conntrack: Conntrack;
  /** Absent if the operator manages the routes. */
  readonly #bypassing: Bypassing | undefined;
  #state: "new" | "started" | "closed" = "new";
  #tracking = false;
  #checkedAt = -Infinity;
  /** Native packets have been tracked, and there is no table for a bypass. */
  #unaided = false;
  #repairs = 0;

  constructor(parts: NativeParts) {
    const { agent, poller, tun, table } = this.#parts = parts;
    const conntrack = this.#conntrack = new Conntrack();
    const clock = this.#clock = agent.host.clock;
    if (table === undefined) return;
    const kernel = new NativeKernel({
      clock,
      poller,
      tun,
      conntrack,
      table,
      mend: () => this.#mend(),
    });
    const judge = new Judge(agent.itr!);
    const keeper = new BypassKeeper(agent.itr!, judge, kernel);
    const pass = new SecondPass(agent.itr!, judge, keeper, kernel);
    const restorer = new SourceRestorer(clock, judge, kernel);
    this.#bypassing = { kernel, judge, keeper, pass, restorer };
  }

  /**
   * Before the rules and the routes are added, and after each reload. `site` is what they route into
   * the device. Throws a `SystemError`.
   */
  start(site: readonly Prefix[]): void {
    const first = this.#state === "new";
    this.#state = "started";
    // After a flush of the table, the bypasses must be back before the route into the device.
    if (first) this.#parts.watch.listeners.unshift(() => this.#round());
    if (!this.#bypassing) return;
    const { kernel, judge, keeper } = this.#bypassing;
    const grown = judge.setSite(site);
    keeper.reconcile(kernel.routes());
    // Flows that are translated already would not survive the rules, unless a predecessor had those.
    const inherited = first && kernel.steers() && this.#conntrack.count() > FEW_CONNECTIONS;
    keeper.sweep(grown && !inherited);
  }

  send(packet: Packet): void {
    const tracking = this.#isTracking();
    if (tracking && this.#bypassing) return this.#bypassing.pass.take(packet);
    if (tracking && !packet.sender && !this.#unaided) {
      this.#unaided = true;
      this.#parts.watch.poke();
    }
    this.#parts.tun.deliver(packet);
  }

  /** For a packet out of the device whose source is no EID: undoes NAT, if that is the cause. */
  restoreSource(bytes: Uint8Array, ip: number, length: number): void {
    if (this.#isTracking()) this.#bypassing?.restorer.restore(bytes, ip, length);
  }

  /** At a stop, but not at a hand-over. The router empties the table itself. */
  close(): void {
    this.#state = "closed";
    this.#bypassing?.pass.stop();
    this.#bypassing?.keeper.stop();
    this.#bypassing?.kernel.close();
    this.#conntrack.close();
  }

  #isTracking(): boolean {
    const now = this.#clock.now();
    if (now - this.#checkedAt >= TRACKING_KNOWN) {
      this.#checkedAt = now;
      this.#tracking = this.#conntrack.count() > 0 && this.#conntrack.failure === undefined;
    }
    return this.#tracking;
  }

  #round(): void {
    if (this.#state === "closed") return;
    const { agent, health, table } = this.#parts;
    this.#unaided &&= this.#conntrack.count() > 0;
    health.report(`nat ${table}`, this.#problems());
    if (!this.#bypassing) return;
    const { keeper } = this.#bypassing;
    if (keeper.size > 0 || this.#conntrack.count() > 0) this.#mend();
    // While a rule was missing, connections may have been translated that are now LISP again.
    const repairs = agent.host.stats.counters.host_repairs;
    if (repairs !== this.#repairs) keeper.sweep();
    this.#repairs = repairs;
  }

  #mend(): void {
    const { kernel, keeper } = this.#bypassing!;
    const count = keeper.reconcile(kernel.routes());
    if (count === 0) return;
    const routes = count === 1 ? "a route that leads" : `${count} routes that lead`;
    this.#parts.health.repaired(
      `put back ${routes} non-LISP traffic around the TUN device, in table ${this.#parts.table}`,
    );
  }

  #problems(): Problem[] {
    const { kernel, keeper } = this.#bypassing ?? {};
    const { failure } = this.#conntrack;
    const missed = "NAT does not apply to non-LISP traffic";
    const found: [applies: unknown, message: string, remedy: string][] = [[
      this.#unaided,
      `${missed} that is routed into the TUN device`,
      "set tun.routes = true, or route only LISP destinations into the device",
    ], [
      failure,
      `${missed}: ${failure}`,
      "load the module nf_conntrack_netlink, and leave the agent CAP_NET_ADMIN",
    ], [
      kernel?.routeFailure,
      `${missed}: cannot add a route around the TUN device: ${kernel?.routeFailure}`,
      "leave the agent CAP_NET_ADMIN, and the kernel room for routes",
    ], [
      keeper?.full,
      `${missed} for some destinations: the limit of ${MAX_ROUTES} routes around the TUN device is reached`,
      "see that a resolver answers, with wide negative prefixes",
    ], [
      keeper?.contested,
      `${missed} for a destination that is LISP in another of the site's instances`,
      "give each instance its own links, in [[tun.instances]]",
    ], [
      kernel?.doorFailure,
      `the first packet to a non-LISP prefix misses firewall and NAT rules that name its incoming link: ${kernel?.doorFailure}`,
      "load the modules sch_ingress, cls_u32 and act_mirred, or name the TUN device in those rules too",
    ], [
      keeper?.mangles,
      "NAT changes the source of LISP traffic, as it goes into a TUN device",
      'limit the masquerade or snat rule to the uplink, as with oifname "wan"',
    ]];
    return found.filter(([applies]) => applies)
      .map(([, message, remedy]) => problem("nat_failed", message, { remedy }));
  }
}
