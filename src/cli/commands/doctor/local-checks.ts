/** What `doctor` can tell from this machine alone. */

import { KEY_WARNINGS, TRAFFIC_WARNINGS, warningsOf } from "../../../config/checks.ts";
import type { Config } from "../../../config/schema.ts";
import { forwards } from "../../../config/settings.ts";
import type { Status } from "../../../control/status.ts";
import {
  groupProblems,
  locatorProblems,
  rlocProblems,
} from "../../../daemon/host/uplink-problems.ts";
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
import { counted } from "../../format.ts";
import { type Finding, hostFindings, ok, problem, problemFrom } from "./finding.ts";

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
          code === "EACCES"
            ? "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE"
            : "choose another address or port",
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

export function checkConfig(config: Config): Finding[] {
  const finding = (warning: string): Finding => problemFrom("config", warning);
  return [
    ...warningsOf(config, TRAFFIC_WARNINGS).map(finding),
    ...warningsOf(config, KEY_WARNINGS).map((each): Finding => ({
      ...finding(each),
      result: "note",
    })),
  ];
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
    ? {
      check: "mtu",
      result: "note",
      message: `${message}; ${counted(tooBig, "packet was", "packets were")} larger`,
    }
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
  return hostFindings([
    // `checkRlocs` has named those that the machine lacks.
    ...rlocProblems(network.rlocs, [], ({ state }) => state === "absent" ? "up" : state),
    ...groupProblems(network.groups, true),
    ...locatorProblems(unserved),
  ], tun !== undefined);
}
