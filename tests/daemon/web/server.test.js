/** What the metrics listener serves for the status page, and what it keeps back. */

import assert from "node:assert/strict";
import { eventually, Lab, ROOT } from "../../support/lab.js";
import { nth, range } from "../../support/messages.js";
import { ask, registering, SITE, startServer, withMetrics } from "../../support/web.js";

Deno.test("the page is read-only and locked down, and the checks take any method", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(withMetrics({ rloc: lab.a }));
  for (const [path, type] of [["/", /^text\/html/], ["/status.json", /^application\/json/]]) {
    const { status, headers } = await ask(a, path);
    assert.equal(status, 200);
    assert.match(headers["content-type"], type);
    assert.match(
      headers["content-security-policy"],
      /^default-src 'none';.* frame-ancestors 'none'/,
    );
    assert.doesNotMatch(headers["content-security-policy"], /unsafe|\*|http/);
    assert.deepEqual(
      [headers["x-content-type-options"], headers["cache-control"], headers.connection],
      ["nosniff", "no-store", "close"],
    );
    const head = await ask(a, `${path}?x=1`, "HEAD");
    assert.deepEqual([head.status, head.body], [200, ""]);
    for (const method of ["POST", "PUT", "DELETE", "OPTIONS"]) {
      const refused = await ask(a, path, method);
      assert.deepEqual([refused.status, refused.headers.allow], [405, "GET, HEAD"]);
    }
  }
  for (const path of ["/metrics", "/healthz", "/readyz"]) {
    for (const method of ["GET", "HEAD", "OPTIONS", "POST"]) {
      assert.equal((await ask(a, path, method)).status, 200);
    }
  }
  assert.equal((await ask(a, "/index.html")).status, 404);
});

Deno.test("a full cache, refused registrations and a failed reload show no mapping, key or path", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await startServer(lab);
  const a = await lab.daemon(withMetrics(lab.sidecar(lab.a, {
    ...registering(lab, lab.a, ["172.16.7.0/24", "192.168.77.0/24", "2001:db8:77::/48"]),
    cache: { max_entries: 20 },
    state_dir: "state",
  })));
  await deliver(a, range(40, (index) => nth(index, 1)));
  await a.until(({ cache, map_servers }) => cache.evictions > 0 && map_servers[0].rejected === 2);
  await server.until((status) => status.server.refused === 2);
  const secrets = [
    /\b(10|172|192|198)\.\d+\.\d+\.\d+|2001:db8/,
    new RegExp(`${lab.etr}\\b`),
    ...[lab.folder, lab.peers.key, SITE.key, SITE.name, "mistyped"].map((text) => new RegExp(text)),
  ];
  for (const daemon of [a, server]) {
    await daemon.reload({ mistyped: true, database: [{ eid: "172.16.9.1/24" }] });
    assert.match((await daemon.status()).reload_problem, /172\.16\.9\.1/);
    const [page, report] = [await ask(daemon, "/"), await ask(daemon, "/status.json")];
    for (const secret of secrets) assert.doesNotMatch(JSON.stringify([page, report]), secret);
    const { cache, map_servers, server } = JSON.parse(report.body);
    if (daemon === a) assert.deepEqual([cache.entries > 10, map_servers[0].rejected], [true, 2]);
    else assert.equal(server.refused, 2);
  }
});

Deno.test("many viewers share one report, and keep nobody from the checks", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(withMetrics({ rloc: lab.a }));
  const startedAt = performance.now();
  const reports = new Set();
  const view = async () => {
    assert.equal((await ask(a, "/")).status, 200);
    for (const _ of range(5)) reports.add((await ask(a, "/status.json")).body);
  };
  const check = async (path) => {
    for (const _ of range(10)) assert.equal((await ask(a, path)).status, 200);
  };
  await Promise.all([...range(50, view), check("/readyz"), check("/metrics")]);
  assert.ok(reports.size <= 1 + (performance.now() - startedAt) / 500, `${reports.size} reports`);
});

Deno.test("a supervised daemon that may read no source serves the page, and so does its spare", async () => {
  await using lab = new Lab();
  const unit = Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`);
  const [, flags] = /ITR_AGENT_PERMISSIONS=(.*)"/.exec(unit);
  const a = await lab.daemon(withMetrics({ rloc: lab.a }), {
    supervised: true,
    command: [`${ROOT}/bin/itr-agent`],
    env: { ITR_AGENT_PERMISSIONS: flags.replace(/\/(etc|run|var\/lib)\/itr-agent/g, lab.folder) },
  });
  const report = async () => JSON.parse((await ask(a, "/status.json")).body);
  const before = await eventually(() => report().then((each) => each.supervisor.spare && each));
  assert.ok(!(await a.status()).permissions.includes("read"));
  await a.replace("SIGKILL");
  const after = await report();
  assert.notEqual(after.run, before.run);
  assert.ok(after.history.ages[0] <= after.uptime + 0.1, "the spare's time does not count");
  assert.ok((await ask(a, "/")).body.includes(before.build));
});
