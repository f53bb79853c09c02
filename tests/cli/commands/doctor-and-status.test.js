/** Whatever a daemon can see, `status` and `doctor` judge alike. */

import assert from "node:assert/strict";
import { findingsOf } from "../../support/health.js";
import { Lab } from "../../support/lab.js";

/** Returns the codes that both commands name, with "problem" or "note" before each. */
async function verdictOf(daemon) {
  const { findings, problems: failures } = await findingsOf(daemon);
  const { healthy, problems, notes } = await daemon.status();
  assert.equal(failures.length === 0, healthy, JSON.stringify(failures));
  const labelled = (result, all) => all.map(({ code }) => `${result} ${code}`);
  const codes = [...labelled("problem", problems), ...labelled("note", notes)];
  assert.deepEqual(
    findings.filter(({ result }) => result !== "ok").map(({ result, code }) => `${result} ${code}`),
    codes,
  );
  // The size of the sockets' buffers depends on the machine.
  return codes.filter((code) => code !== "note small_buffers");
}

Deno.test("status and doctor both pass an idle sidecar without proxy_etrs, with notes", async () => {
  await using lab = new Lab();
  const [, a] = await Promise.all([
    lab.mapServer([]),
    lab.daemon(lab.sidecar(lab.a, { peers: undefined })),
  ]);
  assert.deepEqual(await verdictOf(a), ["note config_advice", "note xtr_silent"]);
  assert.match((await a.cli("status")).stdout, /^note +proxy_etrs: is empty/m);
});

Deno.test("status and doctor both fail an MTU that leaves no room for IPv6", async () => {
  await using lab = new Lab();
  const config = { peers: undefined, proxy_etrs: [lab.etr], mtu: 1300 };
  const [, a] = await Promise.all([lab.mapServer([]), lab.daemon(lab.sidecar(lab.a, config))]);
  assert.deepEqual(await verdictOf(a), ["problem mtu_too_small", "note xtr_silent"]);
});

Deno.test("status and doctor both note a discovered peer that has gone, while another remains", async () => {
  await using lab = new Lab();
  const peers = { ...lab.peers, dead_after: "2s", probe_interval: "500ms" };
  const [a, b] = await Promise.all(
    [lab.a, lab.b, lab.c].map((rloc) => lab.daemon({ rloc, peers })),
  );
  await a.until((status) => status.peers.recovering === 2);
  await b.stop();
  await a.until((status) => status.peers.down === 1);
  assert.deepEqual(await verdictOf(a), ["note peer_lost"]);
});
