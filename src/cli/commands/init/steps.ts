/** What `init` has written, and what the operator does next. */

import { basename, relative, resolve } from "node:path";
import { shellWord } from "../../../config/errors.ts";
import { forwardingSettings } from "../../../daemon/router/forwarding.ts";
import { loadLibc } from "../../../io/linux/libc.ts";
import { parsePrefix } from "../../../wire/text.ts";
import { routerDropInStep } from "../../router-drop-in.ts";
import type { KeyFile } from "./keys.ts";
import { privateOverlayFor, ROLES, type Setup } from "./options.ts";

const SERVICE_CONFIG = "/etc/itr-agent/agent.toml";

const ORIGINS: Record<KeyFile["origin"], string> = {
  fresh: "has a fresh key",
  copied: "has a copy of the given key",
  kept: "was there, and keeps its key",
  named: "was there, and keeps its key",
};

export function report(file: string, setup: Setup, keys: Map<string, KeyFile>): string {
  const written = `Wrote ${file} for a ${ROLES[setup.role].title}`;
  const config = shellWord(file);
  const service = resolve(file) === SERVICE_CONFIG;
  const steps = [
    ...preparations(file, setup, keys),
    ...service && setup.role === "router"
      ? [`Give the service a router's privileges:\n${routerDropInStep()}`]
      : [],
    `Check the machine: itr-agent doctor -c ${config}`,
    service
      ? "Start it: systemctl enable itr-agent && systemctl restart itr-agent"
      : `Start it${setup.role === "router" ? " as root" : ""}: itr-agent supervise -c ${config}`,
    `See it work: itr-agent ${setup.role === "sidecar" ? "status" : "registrations"} -c ${config}`,
  ];
  return [
    keys.size > 0 ? `${written}.` : `${written}, with a fresh key.`,
    ...Array.from(keys.values(), ({ path, origin }) => `  ${shown(path)} ${ORIGINS[origin]}.`),
    "Next:",
    ...steps.map((step, index) => `  ${index + 1}. ${step.replaceAll("\n", "\n       ")}`),
  ].join("\n");
}

function* preparations(
  file: string,
  { role, rlocs, xtrs, resolvers, eids, overlay, proxyEtrs, sites, siblings }: Setup,
  keys: Map<string, KeyFile>,
): Generator<string> {
  const [site, peers] = [keys.get("site"), keys.get("peers")];
  if (role === "sidecar") {
    if (xtrs.length === 0 || resolvers.length === 0) yield `Set the addresses in ${file}.`;
    const sharing = peers
      ? `Give the domain's other agents the same key: copy ${
        shown(peers.path)
      } there, for --key-file.`
      : "Give the domain's other agents the same key under [peers].";
    yield `${sharing}\nFor a lone agent, delete [peers], or it is unhealthy as no peer answers.`;
    yield `On the xTR, name ${rlocs[0]} as the Map-Resolver and as the Proxy-ETR.`;
  } else if (role === "router") {
    if (site!.origin === "fresh") {
      yield `Give the Map-Server this site's key: copy ${shown(site!.path)} there, as with scp.\n` +
        "If it has a key for the site already, copy that one over this file instead.";
    }
    if (peers?.origin === "fresh") {
      yield `Copy ${shown(peers.path)} to the site's other routers, beside their configs.`;
    }
    if (overlay.length > 0) yield `See that every site lies in tun.overlay: ${overlay.join(", ")}.`;
    else if (proxyEtrs.length === 0) {
      yield `Set tun.overlay in ${file} to the ranges in which all sites lie.`;
    }
    loadLibc();
    const settings = forwardingSettings(eids.map((eid) => eid.includes(":") ? 6 : 4))
      .map(shellWord).join(" ");
    yield "Turn on forwarding, now and for each boot, and make this router the site's gateway:\n" +
      `sysctl -w ${settings} > /etc/sysctl.d/50-itr-agent.conf`;
  } else {
    // A router's default will do for private prefixes, and leaves room for more sites.
    const all = [...sites.values()].flat();
    const ranges = privateOverlayFor(all) ? [] : new Set(all.map((each) => parsePrefix(each).cidr));
    const commands = Array.from(sites, ([name, prefixes]) =>
      [
        "itr-agent init --rloc ADDRESS",
        ...prefixes.map((prefix) => `--eid ${shellWord(prefix)}`),
        ...Array.from(ranges, (prefix) => `--overlay ${shellWord(prefix)}`),
        ...new Set([rlocs[0], ...siblings.filter((each) => !rlocs.includes(each))]
          .map((address) => `--map-server ${address}`)),
        `--key-file ${shellWord(basename(keys.get(`site ${name}`)!.path))}`,
      ].join(" "));
    yield `Copy each site's key file to its routers, as with scp, and run there:\n${
      commands.join("\n")
    }`;
    if (siblings.length > 0) yield "Copy all key files to the siblings, before you run init there.";
  }
}

function shown(path: string): string {
  const near = relative(".", path);
  return near.startsWith("..") ? path : near;
}
