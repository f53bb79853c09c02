/** Map-Requests that a Map-Server answers in a second. */

import { OOR_BIN, oorMapServer } from "../support/oor.js";
import { farMappings, rloc, Sites } from "../support/sites.js";
import { cpuSeconds, inTurns, median, ratio, report, script, spread } from "./measure.js";

const [PREFIXES, SECONDS] = [1000, 4];

const SERVERS = {
  oor: oorMapServer,
  // All requests come from one address, which the default limit would hold to 100,000 a second.
  ours: async (sites, mappings) =>
    (await sites.agent("server", {
      server: { mappings },
      limits: { replies_per_second: 10_000_000 },
    })).process,
};

async function answered({ sites, server }) {
  const before = cpuSeconds(server);
  const client = script(
    "../support/request-client.js",
    rloc("a"),
    rloc("server"),
    PREFIXES,
    SECONDS,
  );
  const { stdout } = await sites.run(sites.inside("a", ...client));
  return { ...JSON.parse(stdout), busy: (cpuSeconds(server) - before) / SECONDS };
}

const ratesOf = (runs) => runs?.map(({ rate }) => rate);

function describe(runs) {
  const percent = (name) => `${Math.round(median(runs.map((run) => run[name])) * 100)}%`;
  return `${spread(ratesOf(runs))}; server ${percent("busy")} busy, client ${percent("load")}`;
}

export async function requests() {
  await using stack = new AsyncDisposableStack();
  const servers = {};
  for (const [kind, start] of Object.entries(SERVERS)) {
    if (kind === "oor" && !OOR_BIN) continue;
    const sites = stack.use(new Sites());
    servers[kind] = { sites, server: await start(sites, farMappings(PREFIXES)) };
  }
  const row = async (work) => {
    const { ours, oor } = await inTurns(servers, answered);
    report(
      work,
      oor ? `OOR ${describe(oor)}` : "",
      describe(ours),
      ratio(ratesOf(ours), ratesOf(oor), 5),
    );
  };
  await row("Map-Requests answered a second, in bursts that arrive joined");
  for (const { sites } of Object.values(servers)) sites.likeWire("a", "server");
  await row("Map-Requests answered a second, each in a frame of its own");
}
