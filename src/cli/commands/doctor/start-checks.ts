/** What a start will need of this machine. These checks change nothing. */

import { existsSync, statfsSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { inInstance } from "../../../config/mappings.ts";
import type { Config, TunConfig } from "../../../config/schema.ts";
import { shellWord } from "../../../config/errors.ts";
import { readToml } from "../../../config/toml.ts";
import { tenantsOf } from "../../../config/tun.ts";
import { type Problem, problem, problemFromText } from "../../../control/health/problem.ts";
import { MAX_PATH_BYTES } from "../../../control/listener.ts";
import { folderProblem } from "../../../control/protocol.ts";
import { conflictingRouter } from "../../../daemon/router/conflicts.ts";
import { forwardingOff } from "../../../daemon/router/forwarding.ts";
import { KernelView } from "../../../daemon/router/kernel-view.ts";
import { partsOf } from "../../../daemon/router/site-part.ts";
import { siteProblems } from "../../../daemon/router/site-reach.ts";
import { attempt } from "../../../io/attempt.ts";
import { errnoText, libc, loadLibc } from "../../../io/linux/libc.ts";
import { readSetting } from "../../../io/linux/netlink/settings.ts";
import { openUnattached } from "../../../io/linux/tun/attachment.ts";
import { hasTwoOfOneFamily } from "../../../wire/address.ts";
import { routerDropInStep } from "../../router-drop-in.ts";
import { ok, type Outcome } from "./outcome.ts";
import {
  type Capability,
  type ServiceAccount,
  serviceAccountOf,
  textOf,
  type Unit,
} from "./service-account.ts";

/** IFF_TUN, among a device's `tun_flags`. */
const IS_TUN = 1;

export function* checkStart(file: string, config: Config, socket: string): Generator<Outcome> {
  const account = serviceAccountOf(file);
  if (account.missing) {
    yield problem("user_missing", `${account.name} does not exist`, { user: account.user! });
  }
  yield* checkReading(file, account);
  if (config.state_dir) yield checkFolder("state_dir", config.state_dir, account);
  // A unit gives the default socket its folder.
  if (config.control_socket || !account.user) yield checkSocket(socket, account);
  const obstacle = loadLibc();
  if (!obstacle) {
    yield* checkPrivileges(config, account);
    if (config.tun) yield* checkRouter(config, config.tun, account);
  } else if (config.tun) {
    const message = `[tun] needs Linux's C library, but ${obstacle}`;
    yield problem("tun_failed", message, { remedy: "run on Linux with --allow-ffi" });
  }
}

/** `doctor` has read the config and the keys, but the service may run as another user. */
export function* checkReading(
  file: string,
  { unit, user, name, may }: ServiceAccount,
): Generator<Outcome> {
  if (!user) return;
  const keyFiles = (value: unknown): string[] =>
    Object.entries(typeof value === "object" ? value ?? {} : {}).flatMap(([key, each]) =>
      key === "key_file" ? resolve(dirname(file), `${each}`.trim()) : keyFiles(each)
    );
  for (const path of new Set([resolve(file), ...keyFiles(readToml(file))])) {
    if (may("read", path)) continue;
    const group = unit?.get("Group")?.at(-1) ?? user;
    yield problem("config_unreadable", `${name} may not read ${path}`, { group, path });
  }
}

function checkSocket(path: string, account: ServiceAccount): Outcome {
  const [code, user] = ["control_socket_unusable" as const, account.name];
  if (new TextEncoder().encode(path).length > MAX_PATH_BYTES) {
    const remedy = "shorten control_socket";
    return problem(code, `${path} exceeds ${MAX_PATH_BYTES} bytes`, { user, remedy });
  }
  const untrusted = attempt(() => folderProblem(path));
  if (untrusted) return problemFromText(code, untrusted, { user });
  if (attempt(() => statSync(path))?.isSocket() === false) {
    const remedy = "remove it, or change control_socket";
    return problem(code, `${path} is a file of another kind`, { user, remedy });
  }
  return checkFolder("control_socket", dirname(path), account);
}

/** `key` is the config key that names the folder. */
function checkFolder(
  key: "state_dir" | "control_socket",
  path: string,
  { name, unit, may }: ServiceAccount,
): Outcome {
  const unusable = (message: string, remedy?: string): Problem =>
    problem(`${key}_unusable`, message, { user: name, remedy });
  const inside = (folder: string): boolean => `${path}/`.startsWith(`${resolve(folder)}/`);
  if (unit && madeBy(unit).some(inside)) return ok(key, `systemd makes ${path} for ${name}`);
  const opened = unit?.get("ReadWritePaths")?.some((each) => inside(each.replace(/^[-+]+/, "")));
  if (unit?.get("ProtectSystem")?.at(-1) === "strict" && !opened) {
    const remedy = `use a folder in ${madeBy(unit).join(" or ")}`;
    return unusable(`the unit's sandbox lets nothing be written to ${path}`, remedy);
  }
  let nearest = path;
  while (nearest !== "/" && !existsSync(nearest)) nearest = dirname(nearest);
  const place = nearest === path ? path : `${nearest}, where ${path} would be made`;
  if (attempt(() => statSync(nearest))?.isDirectory() === false) {
    return unusable(`${nearest} is not a folder`);
  }
  const room = attempt(() => statfsSync(nearest));
  // Root may write anywhere in /proc and /sys, by their modes, but they have no blocks.
  const isVirtual = /^\/(proc|sys)(\/|$)/.test(nearest);
  if (isVirtual || !may("write", nearest)) return unusable(`${name} cannot write to ${place}`);
  if (room && room.blocks > 0 && room.bavail === 0) {
    return unusable(`there is no space left in ${place}`, `free some, or change ${key}`);
  }
  return ok(key, `${name} can ${nearest === path ? "write to" : "make"} ${path}`);
}

function madeBy(unit: Unit): string[] {
  return Object.entries({ StateDirectory: "/var/lib", RuntimeDirectory: "/run" })
    .flatMap(([key, top]) => unit.get(key)?.map((name) => `${top}/${name}`) ?? []);
}

function* checkPrivileges(config: Config, account: ServiceAccount): Generator<Outcome> {
  const { tun, rloc, control_port, data_port, metrics } = config;
  const lacks = (
    code: "capability_missing" | "capability_advised",
    capability: Capability,
    what: string,
  ): Problem => {
    const inUnit = capability === "CAP_NET_BIND_SERVICE"
      ? "add it to the unit's AmbientCapabilities and CapabilityBoundingSet"
      : routerDropInStep();
    const message = `${what} needs ${capability}, which ${account.name} lacks`;
    return problem(code, message, { capability, remedy: account.unit && inUnit });
  };
  // The operator may have made the device for this user, and may route the packets into it too.
  const needsAdmin = tun && (tun.routes || !existsSync(`/sys/class/net/${tun.name}/tun_flags`));
  if (needsAdmin && account.has("CAP_NET_ADMIN") === undefined) {
    const message = `[tun] needs CAP_NET_ADMIN; see that ${account.name} is started with it`;
    yield problem("capability_advised", message, { capability: "CAP_NET_ADMIN" });
  } else if (needsAdmin) {
    yield account.has("CAP_NET_ADMIN")
      ? ok("privileges", `${account.name} has CAP_NET_ADMIN`)
      : lacks("capability_missing", "CAP_NET_ADMIN", "[tun]");
  }
  if (hasTwoOfOneFamily(rloc) && account.has("CAP_NET_RAW") === false) {
    const what = "without a routing rule for each RLOC, picking the uplink";
    yield lacks("capability_advised", "CAP_NET_RAW", what);
  }
  // Without a unit, `checkPorts` finds this out by binding the port.
  const port = Math.min(control_port, data_port, metrics?.listen.port ?? Infinity);
  const isLow = port < (readSetting("ipv4/ip_unprivileged_port_start") ?? 1024);
  if (account.unit && isLow && !account.has("CAP_NET_BIND_SERVICE")) {
    yield lacks("capability_missing", "CAP_NET_BIND_SERVICE", `port ${port}`);
  }
}

function* checkRouter(config: Config, tun: TunConfig, account: ServiceAccount): Generator<Outcome> {
  const view = new KernelView();
  const tenants = tenantsOf(tun);
  const devices = [tun.name, ...tenants.map(({ name }) => name)];
  const problems = [...deviceProblems(view, devices, account)];
  yield* problems.length > 0
    ? problems
    : [ok("tun", `/dev/net/tun opens, and ${tun.name} is free`)];

  const prefixes = config.database.map((entry) => inInstance(entry.eid, entry.instance));
  const off = forwardingOff(prefixes).map(shellWord).join(" ");
  yield off
    ? problem("forwarding_off", "the kernel does not forward the site's packets", {
      settings: off,
      remedy: `sysctl -w ${off}`,
    })
    : ok("forwarding", "the kernel forwards");
  const conflict = tun.routes && conflictingRouter(view, tun, devices);
  if (conflict) yield conflict;
  const parts = partsOf(view, tun.name, prefixes, tenants);
  yield* siteProblems(view, parts, config.rloc);
}

function* deviceProblems(
  view: KernelView,
  names: string[],
  { unit }: ServiceAccount,
): Generator<Outcome> {
  const fd = openUnattached();
  if (fd < 0) {
    const remedy = "load the tun module, or pass the device into the container, with mode 0666";
    yield problem("tun_failed", `cannot open /dev/net/tun: ${errnoText()}`, { remedy });
  } else libc.close(fd);
  if (/^(yes|true|on|1)$/.test(unit?.get("PrivateDevices")?.at(-1) ?? "")) {
    const remedy = routerDropInStep();
    yield problem("tun_failed", "the unit's sandbox hides /dev/net/tun", { remedy });
  }
  for (const link of names.flatMap((name) => view.link(name) ?? [])) {
    const fact = (name: string): number => Number(textOf(`/sys/class/net/${link.name}/${name}`));
    // Without a mount namespace, /sys shows another network namespace's links.
    const isOther = fact("ifindex") === link.index && (fact("tun_flags") & IS_TUN) === 0;
    if (!link.running && !isOther) continue;
    yield problem("tun_failed", `another device or process has the name ${link.name}`);
  }
}
