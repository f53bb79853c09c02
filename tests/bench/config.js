/** What a config with a million static mappings costs. */

import { Lab } from "../support/lab.js";
import { loggedAt, median, peakMegabytes, repeat, report, spread, verdict } from "./measure.js";
import { appendMappings } from "./tables.js";

export async function config() {
  await using lab = new Lab();
  const server = lab.prepare({ rloc: lab.server, server: {} });
  appendMappings(server.file, 1_000_000, (index) => `192.0.${index % 40}.${index % 250 + 1}`);
  const runs = await repeat(async () => {
    const checkedAt = Date.now();
    const { code, stderr } = await lab.cli("check", "-c", server.file);
    if (code !== 0) throw new Error(stderr);
    const spawnedAt = Date.now();
    server.spawn();
    await loggedAt(server, "runs on");
    await server.until((status) => status.server.registrations === 1_000_000);
    const [start, started] = [(Date.now() - spawnedAt) / 1000, peakMegabytes(server.process)];
    const signalledAt = Date.now();
    server.process.signal("SIGHUP");
    const reload = (await loggedAt(server, "reloaded") - signalledAt) / 1000;
    const reloaded = peakMegabytes(server.process);
    await server.stop();
    return { check: (spawnedAt - checkedAt) / 1000, start, started, reload, reloaded };
  });
  const row = (work, name, digits, target) => {
    const values = runs.map((run) => run[name]);
    report(work, "", spread(values, digits), verdict(target, median(values) <= target));
  };
  row("Check 1,000,000 static mappings, seconds", "check", 1, 10);
  row("Start with them, seconds", "start", 1, 10);
  row("Peak MB for that", "started", 0, 1000);
  row("Reload them, seconds", "reload", 1, 10);
  row("Peak MB for that", "reloaded", 0, 1000);
}
