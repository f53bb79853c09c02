/**
 * lispers.net in a namespace of `Sites`. LISPERS_DIR names the folder with its .py files. It ends
 * processes by name and keeps a socket in /tmp, so it gets PID and mount namespaces of its own too.
 */

import { existsSync, readFileSync } from "node:fs";
import { eventually } from "./lab.js";
import { needs } from "./needs.js";
import { rloc, SITE_KEY, SITE_RANGES, siteOf } from "./sites.js";

export const LISPERS_DIR = Deno.env.get("LISPERS_DIR");

/** Options for `Deno.test`. */
export const WITH_LISPERS = {
  ignore: !LISPERS_DIR ||
    needs("root", "ip", "ping", "iperf3", "tcpdump", "unshare", "ifconfig", "netstat", "ethtool")
      .ignore,
};

/** Debian's, which sees Debian's packages. */
const PYTHON = "/usr/bin/python3 -W ignore -u";

/** The names that its config has for its processes. */
const ROLES = { itr: "itr", etr: "etr", ms: "map-server", mr: "map-resolver" };

/** A value that is an object is a clause of its own, and a list repeats its key. */
function clause(name, fields, indent = "") {
  const lines = Object.entries(fields).flatMap(([key, values]) =>
    [values ?? []].flat().map((value) =>
      typeof value === "object"
        ? clause(key, value, `${indent}    `)
        : `${indent}    ${key} = ${value === true ? "yes" : value === false ? "no" : value}`
    )
  );
  return [`${indent}${name} {`, ...lines, `${indent}}`].join("\n");
}

/** Runs `script` as process 1, with the code in /run/code, in `folder`. */
function confine(sites, name, folder, script) {
  Deno.mkdirSync(`${folder}/logs`, { recursive: true });
  const mounts = "mount -t tmpfs none /run; mkdir /run/code /run/work; " +
    'mount --bind "$0" /run/code; mount --bind "$1" /run/work; mount -t tmpfs none /tmp';
  const unshare = ["unshare", "--pid", "--mount-proc", "--fork", "--kill-child"];
  return sites.spawn(
    sites.inside(
      name,
      ...unshare,
      "sh",
      "-ec",
      `${mounts}; cd /run/work; ${script}`,
      LISPERS_DIR,
      folder,
    ),
    { env: { LISP_ADDR_SELECT: "wan", LISP_PCAP_LIST: "lan", LISP_NO_IPTABLES: "1" } },
  );
}

/** Its processes in one namespace. */
class Lispers {
  constructor(sites, name, roles, clauses, debug) {
    Object.assign(this, { sites, name, roles });
    this.folder = Deno.makeTempDirSync({ dir: sites.folder, prefix: `lispers-${name}-` });
    const levels = Object.fromEntries(roles.map((role) => [ROLES[role], debug]));
    Deno.writeTextFileSync(
      `${this.folder}/lisp.config`,
      ["# lispers.net lisp.config file", clause("lisp debug", levels), ...clauses, ""].join("\n"),
    );
    const run = (role) => `${PYTHON} /run/code/lisp-${role}.py -8080 > logs/lisp-${role}.log 2>&1`;
    // The core hands the config only to the processes that are there when it starts.
    const script = [
      ...roles.map((role) => `${run(role)} &`),
      ...roles.map((role) => `until [ -S lisp-${role} ]; do sleep 0.05; done`),
      run("core"),
    ];
    this.process = confine(sites, name, this.folder, script.join("\n"));
  }

  /** What "core", "itr", "etr", "ms" or "mr" has logged: every message, if `debug` is on. */
  log(role) {
    const file = `${this.folder}/logs/lisp-${role}.log`;
    // deno-lint-ignore no-control-regex
    return existsSync(file) ? readFileSync(file, "utf8").replace(/\x1b\[\d+m/g, "") : "";
  }

  /** Waits for `condition`, unless one of its processes fails. */
  until(condition) {
    return eventually(() => {
      const failed = ["core", ...this.roles].find((role) => this.log(role).includes("Traceback"));
      if (failed || this.process.code !== undefined) {
        throw new Error(`lispers.net failed: ${this.process.stderr}${this.log(failed ?? "core")}`);
      }
      return condition();
    });
  }

  async ready() {
    // The core copies the config once it is through, with a mark on what it could not take.
    const copy = `${this.folder}/lisp.config.bak`;
    const text = await this.until(() => existsSync(copy) && readFileSync(copy, "utf8"));
    if (text.includes("#>>>")) throw new Error(`lispers.net refuses its config:\n${text}`);
    return this;
  }

  async stop() {
    await this.process.stop();
    await eventually(() => this.sites.sh(this.name, "ss -Huanp; ss -H0p").search(/python/) < 0);
  }
}

/**
 * An xTR for `prefixes`, or with `roles` only its "itr" or "etr". Its ETR first registers 5 s after
 * it starts.
 *
 * - `resolver` names its Map-Resolver, and `defaultRoute` whom its static default route leads to.
 * - `subscribe` lists prefixes for which it subscribes instead of asking.
 * - `locatorName` makes it wrap its locator in an AFI list.
 * - `mapServer` and `parameters` are further lines of `lisp map-server` and `lisp xtr-parameters`.
 */
export async function lispersXtr(sites, name, prefixes, options = {}) {
  const { roles = ["itr", "etr"], family = 4, instance = 0, resolver = "server" } = options;
  const { defaultRoute, subscribe = [], proxyReply = true, locatorName, debug = true } = options;
  const prefix = (eid) => ({ "instance-id": instance, "eid-prefix": eid });
  const locator = (each) => ({ address: rloc(each, family), priority: 1, weight: 100 });
  const xtr = new Lispers(sites, name, roles, [
    clause("lisp xtr-parameters", { "rloc-probing": false, ...options.parameters }),
    clause("lisp map-resolver", { address: rloc(resolver, family) }),
    clause("lisp map-server", {
      "address": rloc("server", family),
      "authentication-key": SITE_KEY,
      "proxy-reply": proxyReply,
      ...options.mapServer,
    }),
    ...prefixes.map((eid) =>
      clause("lisp database-mapping", {
        prefix: prefix(eid),
        rloc: { "rloc-record-name": locatorName, ...locator(name) },
      })
    ),
    ...(defaultRoute ? ["0.0.0.0/0", "0::/0"] : []).map((eid) =>
      clause("lisp map-cache", { prefix: prefix(eid), rloc: locator(defaultRoute) })
    ),
    ...subscribe.map((eid) =>
      clause("lisp map-cache", { prefix: { ...prefix(eid), "subscribe-request": true } })
    ),
  ], debug);
  await xtr.ready();
  if (!roles.includes("itr")) return xtr;
  // It copies the site's packets with pcap. These rules stand in for its iptables rules, which keep
  // the kernel from forwarding them too.
  for (const version of ["-4", "-6"]) {
    sites.sh(name, `ip ${version} rule add priority 100 iif lan blackhole 2>&1 || true`);
  }
  // On a virtual link it would copy them before their checksums are filled in.
  sites.sh(siteOf(name), `ethtool -K to-${name} tx off`);
  await xtr.until(() => /:lan\b/.test(sites.sh(name, "ss -H0")));
  return xtr;
}

/**
 * Its Map-Server and Map-Resolver, which take both sites. `prefix` has further lines for each
 * `allowed-prefix`. It publishes what it sends proxy replies for.
 */
export function lispersMapServer(sites, { instance = 0, prefix, debug = true } = {}) {
  return new Lispers(sites, "server", ["ms", "mr"], [
    clause("lisp site", {
      "site-name": "both",
      "authentication-key": SITE_KEY,
      "allowed-prefix": SITE_RANGES.map((eid) => ({
        "instance-id": instance,
        "eid-prefix": eid,
        "accept-more-specifics": true,
        ...prefix,
      })),
    }),
  ], debug).ready();
}

/**
 * Starts its `lig` in the namespace `name`, and returns the process. With `subscribe` it goes on
 * printing what is published; otherwise await its `exited`.
 */
export function lig(sites, name, eid, options = {}) {
  const { resolver = "server", family = 4, instance = 0, subscribe, debug } = options;
  const words = [`'[${instance}]${eid}'`, "to", rloc(resolver, family), "no-info"];
  if (subscribe) words.push("pubsub");
  if (debug) words.push("debug");
  const folder = Deno.makeTempDirSync({ dir: sites.folder, prefix: "lig-" });
  return confine(sites, name, folder, `${PYTHON} /run/code/lisp-lig.py ${words.join(" ")}`);
}
