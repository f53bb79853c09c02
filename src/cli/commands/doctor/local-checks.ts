/** What `doctor` can tell from this machine alone. */

import { warningsOf } from "../../../config/checks.ts";
import type { Config } from "../../../config/schema.ts";
import { forwards } from "../../../config/settings.ts";
import type { HostProblem, Status } from "../../../control/status.ts";
import {
  groupProblems,
  locatorProblems,
  rlocProblems,
} from "../../../daemon/host/uplink-problems.ts";
import { forwardingOff } from "../../../daemon/router/forwarding.ts";
import { innerMtu } from "../../../daemon/router/mtu.ts";
import { wordsFor } from "../../../io/errno.ts";
import { errnoName, libc, loadLibc } from "../../../io/linux/libc.ts";
import {
  newSocket,
  Option,
  setOption,
  sockaddr,
  SOCKADDR_SIZE,
  SocketType,
} from "../../../io/linux/socket-calls.ts";
import { interfaceOf, type Network, type NetworkOptions } from "../../../io/sockets/network.ts";
import { canBind } from "../../../io/sockets/uplinks/presence.ts";
import { type Address, isAmong } from "../../../wire/address.ts";
import { LEAST_MTU } from "../../../wire/ip.ts";
import { endpoint, parseAddress } from "../../../wire/text.ts";
import { ago, count } from "../../format.ts";
import { type Finding, ok, problem, problemFrom } from "./finding.ts";

/** What a daemon finds wrong with an RLOC is among its host problems. */
export function checkRlocs({ rloc }: Config, status?: Status): Finding[] {
  if (status?.rlocs) {
    return status.rlocs.filter(({ state }) => state === "up")
      .map(({ address, interface: link }) =>
        ok("rloc", `${address} is on ${link ?? "this machine"}`)
      );
  }
  const own = Deno.networkInterfaces().map(({ address }) => address).join(", ");
  return rloc.map((address) => {
    const name = interfaceOf(address)?.name;
    return name ? ok("rloc", `${address} is on ${name}`) : problem(
      "rloc",
      `${address} is not an address of this machine`,
      `add it to an interface, or set rloc to one of ${own}`,
    );
  });
}

export function checkPorts(
  config: Config,
  { controlPort, dataPort, listen }: NetworkOptions,
): Finding[] {
  const obstacle = loadLibc();
  if (obstacle) {
    return [{ check: "ports", result: "note", message: `are not checked: ${obstacle}` }];
  }
  const wanted = config.rloc.filter(canBind).flatMap((rloc) => [
    { protocol: "UDP", address: rloc, port: controlPort },
    ...listen ? [{ protocol: "TCP", address: rloc, port: controlPort }] : [],
    ...dataPort ? [{ protocol: "UDP", address: rloc, port: dataPort }] : [],
  ]).concat(config.metrics ? [{ protocol: "TCP", ...config.metrics.listen }] : []);
  const findings = wanted.flatMap(({ protocol, address, port }) => {
    const code = bindFailure(protocol, address, port);
    const where = `${protocol} ${endpoint(address, port)}`;
    if (code !== "EADDRINUSE") {
      return code
        ? problem(
          "ports",
          `${where} cannot be bound (${wordsFor(code)})`,
          "choose another address or port",
        )
        : [];
    }
    const remedy =
      `stop the program that "ss -lnp sport = :${port}" shows, or give the agent an address of its own`;
    return problem("ports", `${where} is in use`, remedy);
  });
  return findings.length > 0 ? findings : [ok("ports", "are free")];
}

function bindFailure(protocol: string, address: Address, port: number): string | undefined {
  const fd = newSocket(
    address.family,
    protocol === "TCP" ? SocketType.stream : SocketType.datagram,
  );
  if (protocol === "TCP") setOption(fd, Option.reuseAddress, 1);
  const code = libc.bind(fd, sockaddr(address, port), SOCKADDR_SIZE) < 0 ? errnoName() : undefined;
  libc.close(fd);
  return code;
}

export function checkForwarding(config: Config): Finding[] {
  const findings = [...warningsOf(config)].map((warning) => problemFrom("config", warning));
  if (!config.tun || loadLibc()) return findings;
  return findings.concat(
    forwardingOff(config.database.map(({ eid }) => eid)).map((name) =>
      problem("forwarding", "the kernel does not forward the site's packets", `sysctl -w ${name}=1`)
    ),
  );
}

export function checkMtu(config: Config, interfaceMtu: number, status?: Status): Finding {
  const mtu = config.mtu ?? interfaceMtu;
  const inner = innerMtu(mtu, config.rloc);
  if (mtu > interfaceMtu) {
    return problem(
      "mtu",
      `mtu is ${mtu}, but the interface takes ${interfaceMtu}`,
      "lower mtu, or remove it",
    );
  }
  if (forwards(config) && inner < LEAST_MTU[6]) {
    return problem(
      "mtu",
      `an MTU of ${mtu} is too small: it leaves ${inner} bytes in the tunnel, and IPv6 needs ${
        LEAST_MTU[6]
      }`,
      `raise the MTU of the RLOC network to ${mtu + LEAST_MTU[6] - inner} or more`,
    );
  }
  const message = `${mtu} leaves ${inner} bytes in the tunnel`;
  const tooBig = status?.drops.too_big;
  return tooBig
    ? { check: "mtu", result: "note", message: `${message}; ${count(tooBig)} packets were larger` }
    : ok("mtu", message);
}

/** What a daemon would report of the links, the group and the locators, while none runs. */
export function checkUplinks(
  { database, rloc, service_address, tun }: Config,
  network: Network,
): Finding[] {
  const own = [...rloc, ...service_address];
  const locators = new Set(
    database.flatMap((each) => each.locators.map(({ address }) => `${address}`)),
  );
  const unserved = Deno.networkInterfaces().map(({ address }) => parseAddress(address))
    .filter((address) => locators.has(`${address}`) && !isAmong(own, address));
  return findingsOf([
    // `checkRlocs` has named those that the machine lacks.
    ...rlocProblems(network.rlocs, [], ({ state }) => state === "absent" ? "up" : state),
    ...groupProblems(network.groups, true),
    ...locatorProblems(unserved),
  ], tun !== undefined);
}

/** A site still works without one uplink, or with a locator that nobody serves, but not well. */
function findingsOf(problems: readonly HostProblem[], isRouter: boolean): Finding[] {
  return problems.map(({ check, message, remedy, fails_readiness }) => {
    const grave = fails_readiness || check === "rloc" || check === "nat" ||
      check === "locator" && isRouter;
    return { check, result: grave ? "problem" : "note", message, remedy };
  });
}

export function* checkDaemon(status: Status): Generator<Finding> {
  const { xtr, snapshot, reload_problem, restart_needed } = status;
  // A daemon of the first release lists none.
  const standsBy = status.service_addresses?.some(({ present }) => !present);
  if (status.host_problems) {
    yield* findingsOf(status.host_problems, status.roles.includes("router"));
  }
  yield* checkAvailability(status);
  if (xtr?.last_seen === null && standsBy) {
    yield { check: "xtr", result: "note", message: "has not asked, as this agent stands by" };
  } else if (xtr?.last_seen === null) {
    yield problem(
      "xtr",
      `${xtr.addresses.join(", ")} has never asked this agent for a mapping`,
      `make ${
        status.service_addresses?.[0]?.address ?? status.rloc[0]
      } the xTR's Map-Resolver and Proxy-ETR, and list the xTR's source address in xtr.addresses`,
    );
  } else if (xtr) yield ok("xtr", `last asked ${ago(xtr.last_seen)}`);
  for (const { address, requests, packets } of xtr?.refill === false ? xtr.routers : []) {
    if (requests === 0 || packets > 0) continue;
    yield {
      check: "xtr",
      result: "note",
      message:
        `${address} asks for mappings but has sent no packet, so it may drop what it has no mapping for`,
      remedy:
        "set xtr.refill = true, or make this agent its Proxy-ETR if it uses one while it waits",
    };
  }
  for (const { address, rejected } of status.map_servers.filter((each) => each.rejected > 0)) {
    yield problem(
      "map-server",
      `${address} rejects ${count(rejected)} prefixes`,
      '"itr-agent registrations" says why',
    );
  }
  if (
    xtr?.refill &&
    !status.recovery.sources.some(({ kind, state }) =>
      kind === "resolver" && state === "following"
    ) && !status.resolvers.some(({ subscriptions }) => subscriptions?.state === "active")
  ) {
    yield {
      check: "refill",
      result: "note",
      message:
        "no resolver announces changes, so refilled mappings are polled, and may be a minute or more late",
      remedy: "set subscribe = true or bulk = true for a resolver that offers it",
    };
  }
  for (const { address, subscriptions: each } of status.resolvers) {
    if (!each) continue;
    const finding = problemFrom("subscribe", `${address}: ${each.problem}`);
    if (!each.problem) {
      yield ok("subscribe", `${address}: ${each.state}, ${count(each.count)} prefixes`);
    } else yield each.state === "unsigned" ? { ...finding, result: "note" } : finding;
  }
  if (snapshot?.problem) {
    yield problem("snapshot", snapshot.problem, "check the space and the owner of state_dir");
  }
  if (reload_problem) yield problem("reload", reload_problem, "mend the file, and reload again");
  if (restart_needed.length > 0) {
    yield problem(
      "reload",
      `changes to ${restart_needed.join(", ")} are not in force`,
      status.supervisor ? 'run "itr-agent restart"' : "restart the daemon",
    );
  }
}

function* checkAvailability({ drained, supervisor, peers }: Status): Generator<Finding> {
  if (drained) {
    yield problem(
      "drain",
      "the agent is drained",
      'after the maintenance, run "itr-agent drain --undo"',
    );
  }
  if (peers.unreachable > 0) {
    yield problem(
      "peers",
      'a peer takes no packets on its data port; "itr-agent peers" shows which',
      "open UDP 4341 between the agents, and compare their data_port",
    );
  }
  if (!supervisor) return;
  if (supervisor.pid === null) yield problemFrom("supervisor", supervisor.problem!);
  else if (supervisor.problem) {
    yield problem(
      "supervisor",
      `has no spare daemon: ${supervisor.problem}`,
      "mend the installation; it keeps trying",
    );
  } else yield ok("supervisor", `runs as pid ${supervisor.pid}`);
  if (supervisor.restart_problem) {
    yield problem(
      "restart",
      supervisor.restart_problem,
      'mend that, and run "itr-agent restart" again',
    );
  }
}
