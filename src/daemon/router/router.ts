/** The router role's side of the system: the TUN device and the routes that lead into it. */

import type { Agent } from "../../agent/agent.ts";
import type { Config } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import { clearRules, PolicyRoutes } from "../../io/linux/netlink/policy-routes.ts";
import { Tun } from "../../io/linux/tun/tun.ts";
import type { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import { SystemError } from "../../io/system-error.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Troubles } from "../troubles.ts";
import type { Underlay } from "../underlay.ts";
import { forwardingOff } from "./forwarding.ts";
import { innerMtu, MIN_IPV6_MTU } from "./mtu.ts";
import { NativePath } from "./native.ts";

export interface RouterParts {
  readonly agent: Agent;
  readonly underlay: Underlay;
  readonly troubles: Troubles;
}

/** What a router leaves for the next daemon. */
export interface RouterMemo {
  /** The first priority of the policy rules that are in place. */
  readonly rules?: number;
}

export class Router {
  readonly memo: RouterMemo;
  readonly #parts: RouterParts;
  readonly #tun: Tun;
  readonly #mtu: number;
  readonly #routes: PolicyRoutes | undefined;
  readonly #native: NativePath;
  #prefixes: readonly Prefix[] = [];

  /** The device closes with the underlay. */
  constructor(settings: NonNullable<Config["tun"]>, parts: RouterParts) {
    const { agent, underlay: { host, plane, network, watch }, troubles } = this.#parts = parts;
    const { arena, poller, descriptors } = network as BatchedNetwork;
    const { forwarder } = agent.itr!;
    this.memo = { rules: settings.routes ? settings.priority : undefined };
    this.#mtu = settings.mtu ?? innerMtu(host.mtu, host.rlocs);
    const tun = this.#tun = new Tun(arena, poller, descriptors, {
      name: settings.name,
      mtu: this.#mtu,
      offloads: settings.offloads,
      packet: forwarder.fromSite.bind(forwarder),
      lost: (message) =>
        troubles.report("router", [
          { check: "tun", message, remedy: "restart the agent", fails_readiness: true },
        ]),
      dropped: (reason, count) => host.stats.drops[reason] += count,
    });
    this.#routes = settings.routes
      ? new PolicyRoutes(settings, tun.index, [...host.rlocs, ...host.serviceAddresses])
      : undefined;
    const table = settings.routes ? settings.table : undefined;
    this.#native = new NativePath({ agent, poller, watch: watch!, troubles, tun, table });
    plane.deliver = tun.deliver.bind(tun);
    plane.sendNatively = this.#native.send.bind(this.#native);
  }

  /** For a daemon that is no router: removes what its predecessor has left. */
  static clearAfter(memo?: RouterMemo): void {
    if (memo?.rules !== undefined) clearRules(memo.rules);
  }

  /** Throws a `SystemError`. */
  start(settings: Settings, memo?: RouterMemo): void {
    this.#tun.configure();
    this.apply(settings);
    if (memo?.rules !== undefined) clearRules(memo.rules, this.memo.rules);
  }

  /** A successor has failed, and may have changed the device and the rules. */
  resume(): void {
    this.#tun.configure();
    this.#routes?.set(this.#prefixes);
  }

  /** Routes the traffic from the database's prefixes into the device. */
  apply({ etr: { database } }: Settings): void {
    const prefixes = database.map(({ eid }) => eid);
    if (this.#mtu < MIN_IPV6_MTU && prefixes.some(({ family }) => family === 6)) {
      throw new SystemError(
        `the tunnel's MTU is ${this.#mtu}, and IPv6 needs ${MIN_IPV6_MTU}; raise the MTU of the RLOC's interface`,
      );
    }
    this.#native.start(prefixes);
    this.#routes?.set(this.#prefixes = prefixes);
    this.#parts.troubles.report(
      "router",
      forwardingOff(prefixes).map((name) => ({
        check: "forwarding",
        message: "the kernel does not forward the site's packets",
        remedy: `set ${name}=1`,
        fails_readiness: false,
      })),
    );
  }

  close(): void {
    this.#native.close();
    this.#routes?.clear();
  }
}
