import assert from "node:assert/strict";
import { eventually, Lab } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";

const sites = (key = "site key") => [{ name: "paris", key, prefixes: ["10.0.0.0/8"] }];

function etrConfig(lab, rloc, prefixes, more) {
  const map_servers = [{
    address: lab.server,
    key: "site key",
    membership: true,
    proxy_reply: true,
  }];
  return { rloc, database: prefixes.map((prefix) => entry(prefix, rloc)), map_servers, ...more };
}

Deno.test("10,000 prefixes register over TCP, and converge again after the Map-Server restarts", async () => {
  await using lab = new Lab();
  // An ETR that stops does not wait for a slow Map-Server to read its withdrawals.
  lab.raisePriority();
  const server = await lab.mapServer([], { sites: sites(), membership: true });
  const big = await lab.daemon(
    etrConfig(lab, lab.etr, range(10_000, (index) => `${nth(index)}/24`)),
  );
  const small = await lab.daemon(etrConfig(lab, lab.a, ["10.200.0.0/16"], { io: "portable" }));
  const converged = async (members) => {
    await server.until(({ counters }) =>
      counters.reliable_registrations_received >= 9999 + members.length
    );
    await eventually(async () =>
      (await big.query("registrations")).every(({ state }) => state === "Stable")
    );
    await eventually(async () =>
      `${(await big.query("members")).map(({ rloc }) => rloc)}` === `${members}`
    );
    const rows = await server.query("registrations");
    assert.deepEqual([rows.length, rows.every(({ transport }) => transport === "tcp")], [
      9999 + members.length,
      true,
    ]);
  };
  await converged([lab.a, lab.etr]);
  await server.stop();
  await small.stop();
  await server.start();
  await converged([lab.etr]);
  await small.start();
  await converged([lab.a, lab.etr]);
  assert.match(
    (await big.cli("members")).stdout,
    new RegExp(`^0 +ipv4 +${lab.a} +0 +${lab.server}$`, "m"),
  );
  await big.stop("SIGTERM");
  await server.until((status) => status.server.registrations === 1);
});

Deno.test("SIGHUP reloads the database, sites and keys, and a bad file changes nothing", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], { sites: sites() });
  const etr = await lab.daemon(etrConfig(lab, lab.etr, ["10.1.0.0/16"]));
  const reaches = (daemon, expected) =>
    eventually(async () =>
      `${(await daemon.query("registrations")).map(({ eid, state }) => `${eid} ${state}`)}` ===
        expected
    );
  await reaches(etr, "10.1.0.0/16 Stable");
  await etr.reload({
    database: ["10.2.0.0/16", "11.0.0.0/8"].map((prefix) => entry(prefix, lab.etr)),
  });
  await reaches(server, "11.0.0.0/8 refused,10.2.0.0/16 registered");
  assert.match(
    (await server.cli("registrations")).stdout,
    /11\.0\.0\.0\/8 .*refused .*no site has this prefix/,
  );
  await server.reload({ server: { sites: [{ ...sites()[0], prefixes: ["11.0.0.0/8"] }] } });
  await reaches(etr, "10.2.0.0/16 Reject,11.0.0.0/8 Stable");

  await server.reload({ server: { sites: sites(), membreship: true } });
  assert.match(
    server.log,
    /ERROR +reload failed, the running config stays: .*server\.membreship: unknown key/,
  );
  assert.equal((await server.status()).server.sessions, 1);
  await server.reload({ server: { sites: sites("another key") } });
  await reaches(etr, "10.2.0.0/16 Periodic,11.0.0.0/8 Periodic");
  assert.equal((await server.status()).reload_problem, null);
});

Deno.test("TCP-MD5 protects reliable and bulk connections", async () => {
  await using lab = new Lab();
  const md5 = (peer, key = "tcp key") => ({ tcp_auth: [{ peer, method: "md5", key }] });
  const server = await lab.daemon({
    rloc: lab.server,
    server: { sites: sites(), bulk_allow: ["127.0.0.0/8"] },
    ...md5(`${lab.net}.0/24`),
  });
  const etr = await lab.daemon(etrConfig(lab, lab.etr, ["10.1.0.0/16"], md5(lab.server)));
  await server.until(({ counters }) => counters.reliable_registrations_received === 1);
  const fetch = (...options) => lab.cli("bulk", lab.server, "--timeout", "1", ...options);
  assert.match((await fetch("-c", etr.file)).stdout, /10\.1\.0\.0\/16/);
  const wrong = lab.prepare({ rloc: lab.a, ...md5(lab.server, "wrong") });
  for (
    const { code, stderr } of await Promise.all([fetch("--source", lab.a), fetch("-c", wrong.file)])
  ) {
    assert.deepEqual([code, /silent for 1 s/.test(stderr)], [1, true]);
  }
});

Deno.test("TCP-AO either protects, or keeps the daemon from starting", async () => {
  await using lab = new Lab();
  const tcp_auth = [{ peer: `${lab.net}.0/24`, method: "ao", key: "tcp key" }];
  const server = lab.prepare({
    rloc: lab.server,
    server: { bulk_allow: ["127.0.0.0/8"] },
    tcp_auth,
  });
  if (await server.start().catch(() => false)) {
    const fetch = async (...options) =>
      (await lab.cli("bulk", lab.server, "--timeout", "1", ...options)).code;
    assert.deepEqual([await fetch("-c", server.file), await fetch("--source", lab.a)], [0, 1]);
  } else {
    assert.deepEqual([server.process.code, server.log], [
      1,
      "itr-agent: this kernel lacks TCP-AO (CONFIG_TCP_AO); use another kernel or another tcp_auth method\n",
    ]);
  }
  const portable = await lab.prepare({ rloc: lab.a, io: "portable", tcp_auth }).spawn().exited;
  assert.deepEqual([portable.code, /tcp_auth.* needs Linux's C library/.test(portable.stderr)], [
    1,
    true,
  ]);
});

Deno.test("an agent fetches from the configured port", async () => {
  await using lab = new Lab();
  const server = { mappings: [entry("10.0.0.0/8", lab.etr)], bulk_allow: [lab.a] };
  await lab.daemon({ rloc: lab.server, control_port: 14_342, server });
  const agent = await lab.daemon({
    rloc: lab.a,
    resolvers: [{ address: lab.server, bulk_port: 14_342 }],
  });
  await agent.until(({ ready }) => ready);
  assert.deepEqual((await agent.query("cache")).map(({ eid, origin }) => [eid, origin]), [[
    "10.0.0.0/8",
    "resolver-bulk",
  ]]);
});
