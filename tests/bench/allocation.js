/** Bytes of JavaScript heap that a router allocates for each packet, from V8's own trace. */

import { ROOT } from "../support/lab.js";
import { RIGHT, Sites } from "../support/sites.js";
import { report } from "./measure.js";

export async function allocation() {
  await using sites = new Sites();
  const server = await sites.startServer();
  const routers = await Promise.all(["a", "far"].map((name) => sites.startRouter(name)));
  for (const router of routers) {
    await router.stop();
    router.command = [
      ...router.command.slice(0, -1),
      Deno.execPath(),
      "run",
      "-A",
      "--v8-flags=--trace-gc-nvp,--trace-gc,--max-semi-space-size=1",
      `${ROOT}/main.ts`,
    ];
    await router.start();
  }
  await server.until((status) => status.server.registrations === 4);
  const totals = () =>
    Promise.all(routers.map(async (router) => {
      const { counters } = await router.status();
      const bytes = [...router.process.stdout.matchAll(/\ballocated"?[=:](\d+)/g)].reduce(
        (sum, [, each]) => sum + Number(each),
        0,
      );
      return [bytes, counters.encapsulated + counters.delivered];
    }));
  await sites.iperf(RIGHT, "--time", "3");
  const before = await totals();
  await sites.iperf(RIGHT, "--time", "8");
  const [itr, etr] = (await totals()).map(([bytes, packets], i) =>
    ((bytes - before[i][0]) / (packets - before[i][1])).toFixed(1)
  );
  report("Heap bytes for each packet of a TCP stream", "", `ITR ${itr}, ETR ${etr}`);
}
