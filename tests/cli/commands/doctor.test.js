import assert from "node:assert/strict";
import { findingsOf } from "../../support/health.js";
import { Lab } from "../../support/lab.js";
import { dataPacket, ecm } from "../../support/messages.js";

/** The problems that `doctor` finds, each as "check: message". Each must name a remedy. */
async function problemsOf(daemon) {
  const { problems } = await findingsOf(daemon);
  return problems.map(({ check, message }) => `${check}: ${message}`);
}

/** Whether `doctor` passes, and notes that the xTR has not asked. */
async function notesSilence(daemon) {
  const { findings, problems } = await findingsOf(daemon);
  assert.deepEqual(problems, []);
  return findings.some(({ code }) => code === "xtr_silent");
}

Deno.test("doctor finds nothing wrong with a sound set-up, and notes an xTR until it has asked", async () => {
  await using lab = new Lab();
  await lab.mapServer([]);
  const [a] = await Promise.all(
    [lab.a, lab.b].map((rloc) => lab.daemon(lab.sidecar(rloc, { proxy_etrs: [lab.etr] }))),
  );
  assert.equal(await notesSilence(a), true);
  const xtr = await lab.udp(lab.xtr);
  xtr.send(a, ecm(lab.xtr, "10.0.0.1", {}, xtr.port));
  assert.equal(await notesSilence(a), false);
  assert.match(
    (await lab.cli("doctor", "-c", a.file)).stdout,
    new RegExp(`^ok +peer +${lab.b} answers`, "m"),
  );
});

Deno.test("doctor passes an xTR that sends packets, and has had no need to ask", async () => {
  await using lab = new Lab();
  await lab.mapServer([]);
  const config = { peers: undefined, proxy_etrs: [lab.etr], probing: { enabled: false } };
  const a = await lab.daemon(lab.sidecar(lab.a, config));
  (await lab.udp(lab.xtr)).send(a, dataPacket("10.0.0.1"), 4341);
  assert.equal(await notesSilence(a), false);
});

Deno.test("doctor finds a foreign RLOC, a taken port, a silent resolver and a small MTU", async () => {
  await using lab = new Lab();
  assert.deepEqual(await problemsOf(lab.prepare({ rloc: "203.0.113.77", peers: lab.peers })), [
    "rloc: 203.0.113.77 is not an address of this machine",
  ]);
  await lab.udp(lab.a, 4341);
  assert.deepEqual(
    (await problemsOf(lab.prepare(lab.sidecar(lab.a, { peers: undefined, mtu: 1300 })))).map((
      line,
    ) => line.slice(0, 36)),
    [
      `ports: UDP ${lab.a}:4341 is in use`,
      "mtu: an MTU of 1300 is too small: it",
      `resolver: ${lab.server} does not answer`,
    ].map((line) => line.slice(0, 36)),
  );
});

Deno.test("doctor finds a peer with another key, and multicast that does not arrive", async () => {
  await using lab = new Lab();
  await lab.daemon({ rloc: lab.b, peers: { ...lab.peers, key: "another key", static: [lab.a] } });
  await lab.daemon({ rloc: lab.c, peers: { ...lab.peers, multicast: false } });
  const a = lab.prepare({ rloc: lab.a, peers: { ...lab.peers, static: [lab.b, lab.c] } });
  const multicast = `multicast: ${lab.peers.group} does not arrive at ${lab.c}`;
  assert.deepEqual(await problemsOf(a), [
    `peer: ${lab.b} runs but ignores us, so it probably has another key`,
    multicast,
  ]);
  await a.start();
  await a.until(({ wrong_keys }) => wrong_keys.length > 0);
  assert.deepEqual(await problemsOf(a), [`peer: ${lab.b} signs with another key`, multicast]);
});

Deno.test("doctor notes a key that others can read or guess, since traffic flows all the same", async () => {
  await using lab = new Lab();
  const site = { name: "paris", key: "replace this site key", prefixes: ["10.1.0.0/24"] };
  const server = await lab.mapServer([], { sites: [site] });
  Deno.chmodSync(lab.folder, 0o755);
  Deno.chmodSync(server.file, 0o644);
  const { code, stdout } = await lab.cli("doctor", "-c", server.file, "--json");
  const results = JSON.parse(stdout).filter(({ check }) => check === "config");
  assert.deepEqual([code, results.map(({ result }) => result)], [0, ["note", "note"]]);
});
