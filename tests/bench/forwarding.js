/** Packets a second through a router with a large cache, and through a sidecar that only relays. */

import { mapping } from "../../src/wire/record.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { entry, record } from "../support/messages.js";
import { farHost, FLOOD_PORT, rloc, Sites } from "../support/sites.js";
import { inTurns, median, report, spread } from "./measure.js";
import { writeSnapshot } from "./tables.js";

const SECONDS = 5;

function compare(work, [name, beside], ours) {
  const times = (median(ours) / median(beside)).toFixed(2);
  report(work, `${name} ${spread(beside)}`, spread(ours), `${times} times`);
}

/** Two routers. The first has a mapping for each of `count` hosts, and packets go to all in turn. */
async function scattering(sites, count) {
  const { locators } = record("::/0", rloc("far"));
  writeSnapshot(sites.folder, count, (index) => mapping(farHost(index), 1440, locators));
  await sites.startServer();
  const [a] = await Promise.all([
    sites.startRouter("a", {
      tun: { overlay: ["10.0.0.0/8"] },
      resolvers: [],
      state_dir: sites.folder,
      cache: { snapshot_interval: "1h" },
    }),
    sites.startRouter("far", { prefixes: ["10.64.0.0/10"] }),
  ]);
  await a.until(({ cache }) => cache.entries >= count);
  return () => sites.flood(["left", "scatter", SECONDS, count], ["right", FLOOD_PORT]);
}

/** Nothing comes back from the far end, which is no agent. */
async function relaying(sites, more, wire) {
  await sites.startServer({ mappings: [entry("10.64.0.0/10", rloc("far"))] });
  await sites.startSidecar({ probing: { enabled: false }, ...more });
  if (wire) sites.likeWire("sidecar");
  return () => sites.flood(["a", "tunnel", SECONDS, rloc("sidecar")], ["far", DATA_PORT]);
}

async function rates(starts) {
  await using stack = new AsyncDisposableStack();
  const floods = {};
  for (const [name, start] of Object.entries(starts)) {
    floods[name] = await start(stack.use(new Sites()));
  }
  return await inTurns(floods, async (flood) => (await flood()).all / SECONDS);
}

export async function forwarding() {
  const { one, thousand, million } = await rates({
    one: (sites) => scattering(sites, 1),
    thousand: (sites) => scattering(sites, 1000),
    million: (sites) => scattering(sites, 1_000_000),
  });
  compare("64-byte datagrams a second, to each of 1,000 mappings", ["to one", one], thousand);
  compare("The same, to each of 1,000,000 mappings", ["to 1,000", thousand], million);
  const { veth, wire, single } = await rates({
    veth: (sites) => relaying(sites, {}, false),
    wire: (sites) => relaying(sites, {}, true),
    single: (sites) => relaying(sites, { udp_gso: false }, true),
  });
  compare("One-way relay, packets a second, frames of the MTU", ["without GSO", single], wire);
  report("One-way relay, packets a second, veth with offloads", "", spread(veth));
}
