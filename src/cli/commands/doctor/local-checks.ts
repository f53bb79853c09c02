/** What `doctor` can tell from this machine alone. */

import { KEY_WARNINGS, warningsOf } from "../../../config/checks.ts";
import type { Config } from "../../../config/schema.ts";
import { type Problem, problem, problemFromText } from "../../../control/health/problem.ts";
import { configProblems, innerMtu, mtuProblems } from "../../../control/health/process.ts";
import type { Status } from "../../../control/status-fields.ts";
import {
  groupProblems,
  locatorProblems,
  rlocProblems,
} from "../../../daemon/host/uplink-problems.ts";
import { linkMtuOf } from "../../../daemon/real-host.ts";
import { wordsFor } from "../../../io/system-error.ts";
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
import { endpoint, parseAddress } from "../../../wire/text.ts";
import { ok, type Outcome } from "./outcome.ts";

/** With a daemon, only lists the RLOCs in use: the daemon's problems name the others. */
export function checkRlocs({ rloc }: Config, status?: Status): Outcome[] {
  if (status) {
    return status.rlocs.filter(({ state }) => state === "up")
      .map(({ address, interface: link }) =>
        ok("rloc", `${address} is on ${link ?? "this machine"}`)
      );
  }
  const own = Deno.networkInterfaces().map(({ address }) => address).join(", ");
  return rloc.map((address) => {
    const name = interfaceOf(address)?.name;
    if (name) return ok("rloc", `${address} is on ${name}`);
    return problem("rloc_down", `${address} is not an address of this machine`, {
      remedy: `add it to an interface, or set rloc to one of ${own}`,
      hasBackup: rloc.some((each) => interfaceOf(each)),
    });
  });
}

export function checkPorts(
  config: Config,
  { controlPort, dataPort, listen }: NetworkOptions,
): Outcome[] {
  const obstacle = loadLibc();
  if (obstacle) return [problem("ports_unchecked", `are not checked: ${obstacle}`)];
  const wanted = config.rloc.filter(canBind).flatMap((rloc) => [
    { protocol: "UDP", address: rloc, port: controlPort },
    ...listen ? [{ protocol: "TCP", address: rloc, port: controlPort }] : [],
    ...dataPort ? [{ protocol: "UDP", address: rloc, port: dataPort }] : [],
  ]).concat(config.metrics ? [{ protocol: "TCP", ...config.metrics.listen }] : []);
  const problems = wanted.flatMap(({ protocol, address, port }) => {
    const code = bindFailure(protocol, address, port);
    const where = `${protocol} ${endpoint(address, port)}`;
    if (!code) return [];
    const what = code === "EADDRINUSE" ? "is in use" : `cannot be bound (${wordsFor(code)})`;
    const remedy = {
      EADDRINUSE:
        `stop the program that "ss -lnp sport = :${port}" shows, or give the agent an address of its own`,
      EACCES: "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE",
    }[code];
    return problem("port_unavailable", `${where} ${what}`, { remedy });
  });
  return problems.length > 0 ? problems : [ok("ports", "are free")];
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

export function checkConfig(config: Config): Problem[] {
  const ofKeys = warningsOf(config, KEY_WARNINGS);
  return [...configProblems(config), ...ofKeys.map((text) => problemFromText("key_exposed", text))];
}

export function checkMtu(config: Config, network: Network): Outcome[] {
  const problems = mtuProblems(config, linkMtuOf(network));
  if (problems.length > 0) return problems;
  const mtu = config.mtu ?? network.rlocs.mtu;
  return [ok("mtu", `${mtu} leaves ${innerMtu(mtu, config.rloc)} bytes in the tunnel`)];
}

/** What a daemon would report of the links, the group and the locators, while none runs. */
export function checkUplinks(
  { database, rloc, service_address, tun, peers }: Config,
  network: Network,
): Outcome[] {
  const own = [...rloc, ...service_address];
  const locators = new Set(
    database.flatMap((each) => each.locators.map(({ address }) => `${address}`)),
  );
  const unserved = Deno.networkInterfaces().map(({ address }) => parseAddress(address))
    .filter((address) => locators.has(`${address}`) && !isAmong(own, address));
  return [
    // `checkRlocs` has named the RLOCs that the machine lacks.
    ...rlocProblems(network.rlocs, [], ({ state }) => state === "absent" ? "up" : state),
    ...groupProblems(network.groups, peers?.static.length !== 0),
    ...locatorProblems(unserved, tun !== undefined),
  ];
}
