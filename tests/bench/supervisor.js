/** What a supervisor costs, and up to which rate and size it hides a daemon's end. */

import { across } from "../support/faults.js";
import { Lab, sleep } from "../support/lab.js";
import { EVENTS, inSites, ROLES, worst } from "./faults.js";
import { repeat, report } from "./measure.js";
import { steadyTraffic } from "./recovery.js";
import { warmPeer } from "./tables.js";

/** Shared pages count once. */
const megabytes = (pid) =>
  Number(/^Pss:\s*(\d+)/m.exec(Deno.readTextFileSync(`/proc/${pid}/smaps_rollup`))[1]) * 1024 / 1e6;

async function memoryOf(agent) {
  const { pid, supervisor } = await agent.covered(120_000);
  await sleep(1000);
  const [daemon, spare, own] = [pid, supervisor.spare, supervisor.pid].map((each) =>
    Math.round(megabytes(each))
  );
  return [`daemon ${daemon}`, `spare ${spare}, supervisor ${own}`];
}

/** The highest rate at which a crash costs 2 packets, SIGTERM none, and none waits 100 ms; and memory. */
export async function supervisor() {
  for (const [role, setUp] of Object.entries(ROLES)) {
    await inSites(async (sites) => {
      const [agent, traffic] = await setUp(sites);
      if (role === "sidecar") {
        report("MB of a sidecar with 1,000 mappings", ...await memoryOf(agent));
      }
      let [best, beyond] = [0, "nothing higher was tried"];
      for (const rate of [1000, 2000, 5000, 10_000, 15_000, 20_000, 30_000, 50_000]) {
        const run = (signal) =>
          repeat(() =>
            agent.covered().then(() => across(sites, traffic(rate), () => agent.replace(signal)))
          );
        const [killed, ended] = [await run("SIGKILL"), await run("SIGTERM")];
        const holds = (results, allowed) =>
          results.every(({ lost, longest }) => lost <= allowed && longest <= 100);
        if (!holds(killed, 2) || !holds(ended, 0)) {
          beyond = `at ${rate.toLocaleString("en")}: SIGKILL ${worst(killed)}; SIGTERM ${
            worst(ended)
          }`;
          break;
        }
        best = rate;
      }
      report(
        `Highest rate of a ${role}, packets a second${role === "router" ? " each way" : ""}`,
        "",
        best.toLocaleString("en"),
        beyond,
      );
    });
  }
  await million();
}

async function million() {
  await using lab = new Lab();
  const agent = await warmPeer(lab, 1_000_000, { supervised: true });
  report("MB of a sidecar with 1,000,000 mappings", ...await memoryOf(agent));
  const { arrivals, sentAt } = await steadyTraffic(lab, lab.b);
  for (const [what, event] of Object.entries(EVENTS).slice(0, 3)) {
    const results = await repeat(async () => {
      await agent.covered(120_000);
      const first = sentAt.length;
      await event(agent);
      await agent.covered(120_000);
      const sent = sentAt.length - first;
      await sleep(300);
      const delays = arrivals.filter(([at]) =>
        at >= sentAt[first] && at <= sentAt[first + sent - 1]
      ).map(([from, to]) => to - from);
      return { sent, lost: sent - delays.length, longest: Math.max(...delays) };
    });
    report(`With those, the daemon ${what}`, "", worst(results));
  }
  await agent.replace("SIGKILL");
  const startedAt = performance.now();
  await agent.covered(120_000);
  report(
    "Seconds until its next spare is ready",
    "",
    ((performance.now() - startedAt) / 1000).toFixed(1),
  );
}
