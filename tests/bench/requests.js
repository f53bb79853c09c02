/** Map-Requests that a Map-Server answers in a second. */

import { OOR_BIN, oorMapServer } from "../support/oor.js";
import { farMappings, rloc, Sites } from "../support/sites.js";
import { cpuSeconds, median, ratio, repeat, report, script, spread } from "./measure.js";

const [PREFIXES, SECONDS] = [1000, 4];

async function answered(start) {
  await using sites = new Sites();
  const server = await start(sites, farMappings(PREFIXES));
  const runs = await repeat(async () => {
    const before = cpuSeconds(server);
    const { stdout } = await sites.run(
      sites.inside(
        "a",
        ...script("request-client.js", rloc("a"), rloc("server"), PREFIXES, SECONDS),
      ),
    );
    return { ...JSON.parse(stdout), busy: (cpuSeconds(server) - before) / SECONDS };
  });
  const [rates, busy, load] = ["rate", "busy", "load"].map((name) => runs.map((run) => run[name]));
  const percent = (values) => `${Math.round(median(values) * 100)}%`;
  return { rates, text: `${spread(rates)}; server ${percent(busy)} busy, client ${percent(load)}` };
}

export async function requests() {
  const oor = OOR_BIN && await answered(oorMapServer);
  // All requests come from one address, which the default limit would hold to 100,000 a second.
  const ours = await answered(async (sites, mappings) =>
    (await sites.agent("server", {
      server: { mappings },
      limits: { replies_per_second: 10_000_000 },
    })).process
  );
  report(
    "Map-Requests answered a second",
    oor ? `OOR ${oor.text}` : "",
    ours.text,
    ratio(ours.rates, oor?.rates, 1.5),
  );
}
