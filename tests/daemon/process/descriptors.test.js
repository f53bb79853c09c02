/** Floods of connections, and limits on open files. */

import assert from "node:assert/strict";
import { connect } from "node:net";
import { openIn } from "../../support/descriptors.js";
import { eventually, ITR_AGENT, Lab, sleep } from "../../support/lab.js";
import { entry, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

const NEEDS = needs("prlimit", "curl");
const limited = (limit) => ["prlimit", `--nofile=${limit}`, ...ITR_AGENT];
const problemsOf = ({ host_problems }) => host_problems.map(({ message }) => message).join("\n");

/** As keepalived asks. */
async function get(lab, path) {
  const words = ["curl", "-sS", "--noproxy", "*", "--max-time", "2", `http://${lab.a}:9342${path}`];
  const { stdout, stderr } = await lab.run(words);
  return stdout + stderr;
}

/** Connections that send `text` and no more. The set holds those that are still open. */
function idlers(lab, count, target, text = "") {
  const open = new Set();
  for (const index of range(count)) {
    const socket = connect(target(index)).on("error", () => {}).resume();
    open.add(socket.on("close", () => open.delete(socket)));
    if (text) socket.write(text);
    lab.defer(() => socket.destroy());
  }
  return open;
}

const toMetrics = (lab) => () => ({ host: lab.a, port: 9342 });
const toLisp = (lab) => (index) => ({
  host: lab.a,
  port: 4342,
  localAddress: `${lab.net}.${100 + index % 50}`,
});

for (const supervised of [false, true]) {
  const name = supervised ? "supervise" : "run";
  const start = (lab, more, command) =>
    lab.daemon({ rloc: lab.a, metrics: { listen: `${lab.a}:9342` }, ...more }, {
      supervised,
      command,
    });

  Deno.test(`${name}: idle and slow clients are bounded, and lock nobody out`, NEEDS, async () => {
    await using lab = new Lab();
    const a = await start(lab);
    const { pid } = await a.status();
    const before = openIn(pid);
    const all = [
      idlers(lab, 200, toMetrics(lab)),
      idlers(lab, 200, toMetrics(lab), "GET /metrics HTTP/1.1\r\nHost: "),
      idlers(lab, 200, () => ({ path: a.socket })),
    ];
    const flood = setInterval(() => all.push(idlers(lab, 5, toMetrics(lab))), 10);
    try {
      for (const _ of range(5)) {
        assert.equal(await get(lab, "/readyz"), "ready\n");
        assert.match(await get(lab, "/metrics"), /^itr_agent_ready 1$/m);
        assert.equal((await a.status()).pid, pid);
        assert.ok(openIn(pid) <= before + 2 * 256 + 8);
      }
    } finally {
      clearInterval(flood);
    }
    await eventually(() => openIn(pid) <= before + 2 * 64 + 8, 3000);
    await eventually(() => all.every(({ size }) => size === 0), 10_000);
  });

  Deno.test(`${name}: other machines' connections leave a reserve`, NEEDS, async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    await lab.mapServer([entry("10.0.0.0/8", lab.etr)]);
    const a = await start(lab, lab.sidecar(lab.a, { state_dir: "state" }), limited("64:160"));
    assert.match(problemsOf(await a.status()), /^the limit of 160 open files is too low/);
    idlers(lab, 200, toLisp(lab));
    idlers(lab, 100, toMetrics(lab));
    await a.until((status) =>
      /have run out/.test(problemsOf(status)) && status.drops.connection_limit
    );
    await deliver(a, ["10.0.0.1"]);
    await a.until(({ counters }) => counters.snapshots_written > 0);
    await a.reload();
    assert.equal(await get(lab, "/healthz"), "ok\n");
    if (supervised) assert.equal((await a.cli("restart")).code, 0, a.log);
    assert.match(a.log, /WARNING file descriptors have run out.*LimitNOFILE/);
    assert.doesNotMatch(a.log, /ERROR|cannot/);
  });

  Deno.test(
    `${name}: with no descriptor left, status answers and the metrics live on`,
    NEEDS,
    async () => {
      await using lab = new Lab();
      const a = await start(lab);
      const { pid } = supervised ? await a.covered() : await a.status();
      const limit = (soft) => lab.run(["prlimit", `--pid=${pid}`, `--nofile=${soft}:`]);
      await limit(openIn(pid) - 6);
      assert.match(
        problemsOf(await a.until((each) => /run out/.test(problemsOf(each)))),
        /too low/,
      );
      assert.equal(await get(lab, "/healthz"), "ok\n");

      await limit(3);
      const waiting = Promise.all([a.status(), get(lab, "/healthz")]);
      await sleep(300);
      await limit(1024);
      assert.deepEqual((await waiting).map((each) => each.pid ?? each), [pid, "ok\n"]);
      assert.doesNotMatch(
        problemsOf(await a.until((each) => !/low/.test(problemsOf(each)))),
        /low/,
      );
    },
  );

  Deno.test(`${name}: HTTP's corners`, async () => {
    await using lab = new Lab();
    await start(lab);
    const ask = async (text) => {
      const socket = connect({ host: lab.a, port: 9342 }).on("error", () => {}).end(text);
      return (await socket.toArray()).join("");
    };
    const request = "GET /healthz HTTP/1.1\r\nHost: agent\r\n\r\n";
    assert.match(await ask(request), /^HTTP\/1.1 200 [^]*\r\n\r\nok\n$/);
    assert.equal((await ask(request.repeat(50))).match(/HTTP\/1.1 /g).length, 1);
    assert.match(await ask(request.replace("GET", "HEAD")), /^HTTP\/1.1 200 [^]*\r\n\r\n$/);
    assert.match(await ask("nonsense\r\n\r\n"), /^HTTP\/1.1 400 /);
    assert.match(await ask(request.replace("agent", "a".repeat(5000))), /^HTTP\/1.1 200 /);
    assert.equal(await ask(""), "");
  });
}

Deno.test("a tight limit still lets a client in", NEEDS, async () => {
  await using lab = new Lab();
  const a = await lab.daemon(lab.sidecar(lab.a));
  const tight = openIn((await a.status()).pid) + 10;
  await a.stop("SIGTERM");
  // Of what was open, 16 were only held in case none were left.
  await lab.daemon(lab.sidecar(lab.a), { command: limited(tight) });
  const fetched = await lab.cli("bulk", lab.a, "--source", lab.xtr);
  assert.equal(fetched.code, 0, fetched.stderr);
});

Deno.test("the portable sockets leave the reserve too", NEEDS, async () => {
  await using lab = new Lab();
  const a = await lab.daemon(lab.sidecar(lab.a, { io: "portable" }), { command: limited(128) });
  a.process.signal("SIGSTOP");
  const open = idlers(lab, 300, toLisp(lab));
  await sleep(200);
  a.process.signal("SIGCONT");
  await a.until(({ drops }) => drops.connection_limit >= 200, 4000);
  for (const socket of open) socket.destroy();
  const fetched = await lab.cli("bulk", lab.a, "--source", lab.xtr);
  assert.equal(fetched.code, 0, fetched.stderr);
});
