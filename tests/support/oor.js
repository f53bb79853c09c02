/** Open Overlay Router in a namespace of `Sites`. OOR_BIN names its executable. */

import { eventually, sleep } from "./lab.js";
import { needs } from "./needs.js";
import { rloc, SITE_KEY, SITE_RANGES } from "./sites.js";

export const OOR_BIN = Deno.env.get("OOR_BIN");

/** Options for `Deno.test`. */
export const WITH_OOR = {
  ignore: !OOR_BIN || needs("root", "ip", "ping", "iperf3", "unshare").ignore,
};

const block = (name, fields) =>
  `${name} {\n${Object.entries(fields).map(([key, value]) => `  ${key} = ${value}`).join("\n")}\n}`;

async function launch(sites, name, lines) {
  const file = sites.path(`oor-${name}.conf`);
  Deno.writeTextFileSync(
    file,
    [`log-file = ${sites.path(`oor-${name}.log`)}`, ...lines, ""].join("\n"),
  );
  // It keeps its process ID in /run, and will not start beside another one.
  const process = sites.spawn(
    sites.inside(
      name,
      "unshare",
      "-m",
      "sh",
      "-c",
      'mount -t tmpfs none /run && exec "$0" -f "$1"',
      OOR_BIN,
      file,
    ),
  );
  await eventually(() => {
    if (process.code !== undefined) {
      throw new Error(`OOR ended: ${process.stdout}${process.stderr}`);
    }
    return sites.sh(name, "ss -Huln sport = :4342") !== "";
  });
  return process;
}

/** With `sidecar`, the agent there is its Map-Resolver and its Proxy-ETR. */
export async function oorXtr(sites, name, prefixes, options = {}) {
  const { sidecar, proxyEtr = sidecar, proxyReply = "on", probeInterval = 0 } = options;
  const { family = 4, instance = 0 } = options;
  const process = await launch(sites, name, [
    "operating-mode = xTR",
    "encapsulation = LISP",
    `map-resolver = { ${rloc(sidecar ?? "server", family)} }`,
    ...(proxyEtr ? [4, 6] : []).map((version) =>
      block(`proxy-etr-ipv${version}`, {
        address: rloc(proxyEtr, family),
        priority: 1,
        weight: 100,
      })
    ),
    block("map-server", {
      "address": rloc("server", family),
      "key-type": 1,
      "key": SITE_KEY,
      "proxy-reply": proxyReply,
    }),
    block("rloc-probing", {
      "rloc-probe-interval": probeInterval,
      "rloc-probe-retries": 1,
      "rloc-probe-retries-interval": 1,
    }),
    ...prefixes.map((prefix) =>
      `database-mapping {\n  eid-prefix = ${prefix}\n  iid = ${instance}\n${
        block("rloc-iface", { interface: "wan", ip_version: family, priority: 1, weight: 100 })
      }\n}`
    ),
  ]);
  // Without a Proxy-ETR it warns, and pauses for 2 s.
  if (!proxyEtr) await sleep(2200);
  await eventually(() =>
    /lookup 100[^]*default dev lispTun0/.test(sites.ip(name, "rule", "route show table all"))
  );
  return process;
}

/** `mappings` are entries as in our own config, without their instance. */
export function oorMapServer(sites, mappings = [], instance = 0) {
  return launch(sites, "server", [
    "operating-mode = MS",
    "control-iface = wan",
    ...SITE_RANGES.map((prefix) =>
      block("lisp-site", {
        "eid-prefix": prefix,
        "iid": instance,
        "key-type": 1,
        "key": SITE_KEY,
        "accept-more-specifics": true,
      })
    ),
    ...mappings.map(({ eid, locators: [{ address }] }) =>
      `ms-static-registered-site {\n  eid-prefix = ${eid}\n  iid = ${instance}\n${
        block("rloc-address", { address, priority: 1, weight: 100 })
      }\n}`
    ),
  ]);
}
