import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, ITR_AGENT, Lab, ROOT } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";
import { needs } from "../support/needs.js";

const json = async (result) => JSON.parse((await result).stdout);

async function assertFails(result, code, message) {
  const { code: actual, stdout, stderr } = await result;
  assert.deepEqual([actual, stdout, stderr.trimEnd().split("\n").length], [code, "", 1], stderr);
  assert.match(stderr, message);
}

Deno.test("help and the version go to standard output, and bad usage exits with 2", async () => {
  await using lab = new Lab();
  assert.equal(
    (await lab.cli("--version")).stdout,
    `${JSON.parse(Deno.readTextFileSync(`${ROOT}/package.json`)).version}\n`,
  );
  assert.match((await lab.cli("lookup", "--help")).stdout, /--resolver <address>/);
  await assertFails(lab.cli("peers", "--colour"), 2, /unknown option/);
  await assertFails(lab.cli("lookup", "10.0.0.1"), 2, /--resolver/);
  await assertFails(
    lab.cli("lookup", "10.0.0.1/8", "--resolver", lab.server),
    2,
    /did you mean 10\.0\.0\.0\/8/,
  );
  await assertFails(lab.cli("bulk", lab.server, "10.0.0.0/40"), 2, /mask length/);
  await assertFails(
    lab.cli("run", "-c", "absent.toml"),
    2,
    /^absent\.toml: cannot read the config/,
  );
  assert.equal((await lab.cli()).code, 2);
});

Deno.test("init writes a private config with a fresh key, which check accepts", async () => {
  await using lab = new Lab();
  await lab.cli("init");
  await lab.cli(
    "init",
    "-c",
    "full.toml",
    "--rloc",
    lab.a,
    "--xtr",
    lab.xtr,
    "--resolver",
    lab.server,
    "--proxy-etr",
    lab.etr,
  );
  await assertFails(lab.cli("init"), 1, /exists already/);
  assert.equal(Deno.statSync(lab.path("agent.toml")).mode & 0o777, 0o600);
  assert.match((await lab.cli("check")).stdout, /agent\.toml is valid/);
  assert.deepEqual(await json(lab.cli("check", "-c", "full.toml", "--json")), {
    file: "full.toml",
    valid: true,
    rloc: [lab.a],
    roles: ["peer", "sidecar"],
    warnings: [],
  });
  const keys = ["agent.toml", "full.toml"].map((name) =>
    /^key = "([\da-f]{64})"$/m.exec(Deno.readTextFileSync(lab.path(name)))[1]
  );
  assert.notEqual(keys[0], keys[1]);
});

Deno.test("what is in use, not local or not running gets one plain line", async () => {
  await using lab = new Lab();
  const listen = `${lab.a}:9342`;
  const first = await lab.daemon(lab.sidecar(lab.a, { metrics: { listen } }));
  const refused = (config) => lab.prepare(config).spawn().exited;
  for (const io of ["batched", "portable"]) {
    await assertFails(refused({ rloc: lab.a, io }), 1, /4342: the port is in use/);
  }
  await assertFails(
    refused({ rloc: lab.b, control_socket: first.socket }),
    1,
    /control socket .* in use by a running agent/,
  );
  await assertFails(
    refused({ rloc: lab.b, control_socket: first.file }),
    1,
    /a file of another kind/,
  );
  await assertFails(refused({ rloc: lab.b, metrics: { listen } }), 1, /metrics\.listen .*in use/);
  await assertFails(refused({ rloc: "203.0.113.77" }), 1, /not an address of this machine/);
  assert.equal((await first.status()).rloc[0], lab.a);
  await first.stop();
  await assertFails(first.cli("status"), 1, /the daemon is not running/);
  await first.start();
  assert.equal((await first.stop("SIGTERM")).code, 0);
  assert.equal(existsSync(first.socket), false);
  await assertFails(first.cli("peers", "--json"), 1, /the daemon is not running/);
});

Deno.test("peers, status and cache print tables and JSON", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  await lab.mapServer([entry("10.0.0.0/8", lab.etr), entry("[7]2001:db8::/32", lab.etr)]);
  const [a] = await Promise.all([lab.a, lab.b].map((rloc) => lab.daemon(lab.sidecar(rloc))));
  await lab.daemon(lab.sidecar(lab.c, { peers: { ...lab.peers, key: "another key" } }));
  await deliver(a, ["10.0.0.1", "[7]2001:db8::1"]);
  await a.until(({ peers, wrong_keys }) => peers.ready === 1 && wrong_keys.length === 1);

  assert.match(
    (await lab.cli("peers", "-c", a.file)).stdout,
    new RegExp(
      `^ADDRESS +STATE +SYNC +LAST SEEN +RTT +REDIRECTED\n${lab.b} +ready +tcp ${lab.b}:4342 +0\\.\\ds ago +[\\d.]+ ms +0\n$`,
    ),
  );
  assert.deepEqual(
    (await json(a.cli("peers", lab.b, "--json"))).map(({ address, state }) => [address, state]),
    [[lab.b, "ready"]],
  );
  await assertFails(a.cli("peers", lab.stranger), 1, /not in the ITR-PEER-LIST/);
  assert.match(
    (await a.cli("status")).stdout,
    new RegExp(`^state +ready[^]*wrong key +${lab.c}[^]*encapsulated +2[^]*bad_auth`),
  );
  const status = await json(lab.cli("status", "--socket", a.socket, "--json"));
  assert.deepEqual([status.ready, status.cache.entries], [true, 2]);
  assert.match(
    (await a.cli("cache")).stdout,
    new RegExp(
      `^\\[7\\]2001:db8::/32 +\\S+ +confirmed +map-reply ${lab.server} +1 +${lab.etr} \\(1/100\\)$`,
      "m",
    ),
  );
  assert.match(
    (await a.cli("cache", "10.1.2.3")).stdout,
    new RegExp(`from +map-reply ${lab.server}[^]*expires +in [^]*encapsulated to ${lab.etr}`),
  );
  const miss = await a.cli("cache", "10.1.2.3", "--instance", "7", "--json");
  assert.deepEqual([miss.code, JSON.parse(miss.stdout).forwarding], [1, {
    action: "redirect",
    to: [lab.b],
  }]);
  assert.deepEqual(await json(a.cli("cache", "clear", "--json")), { cleared: 2 });
  await eventually(async () =>
    `${(await a.query("cache")).map(({ origin }) => origin)}` === "peer,peer"
  );
  assert.deepEqual(await json(a.cli("members", "--json")), []);
});

Deno.test("--watch follows changes, also across a restart", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(lab.sidecar(lab.a));
  const [peers, status] = [["peers", "--json"], ["status"]].map((args) =>
    lab.spawn([...ITR_AGENT, ...args, "--watch", "--socket", a.socket])
  );
  await eventually(() => peers.stdout === "[]\n" && status.stdout.includes("recovering"));
  const b = await lab.daemon(lab.sidecar(lab.b));
  await eventually(() => status.stdout.includes(`peer ${lab.b}: following`));
  await b.stop();
  await eventually(() => peers.stdout.includes('"down"'));
  await a.stop();
  await eventually(() => peers.stderr !== "");
  await a.start();
  await eventually(() => peers.stdout.endsWith("\n[]\n"));
});

Deno.test("lookup and bulk ask any server, and say why they failed", async () => {
  await using lab = new Lab();
  const sites = [{ name: "paris", key: "k", prefixes: ["10.0.1.0/24"] }];
  await lab.daemon({
    rloc: [lab.server, "::1"],
    control_port: 14_342,
    bulk: { max_filters: 2 },
    server: {
      sites,
      bulk_allow: [lab.xtr, "::1"],
      mappings: range(6000, (index) => entry(`${nth(index)}/24`, lab.etr)),
    },
  });
  const cli = (...args) => lab.cli(...args, "--port", "14342");
  assert.match(
    (await cli("lookup", "10.0.1.1", "203.0.113.1", "--resolver", lab.server)).stdout,
    new RegExp(`10.0.1.0/24 +1d .*${lab.etr}.*\n.*128.0.0.0/1 +15m .*natively-forward`),
  );
  assert.deepEqual(
    (await json(cli("lookup", "10.0.1.1", "--resolver", "::1", "--json")))[0].locators,
    [{ address: lab.etr, priority: 1, weight: 100, reachable: true }],
  );
  await assertFails(
    cli("lookup", "10.0.1.1", "--resolver", lab.b, "--timeout", "0.3"),
    1,
    /no answer from/,
  );
  assert.equal((await json(cli("bulk", "::1", "--json"))).length, 6000);
  const filtered = await json(
    cli("bulk", lab.server, "paris", "10.0.2.0/23", "10.0.9.0/24", "--source", lab.xtr, "--json"),
  );
  assert.deepEqual(filtered.map(({ eid }) => eid), [
    "10.0.1.0/24",
    "10.0.2.0/24",
    "10.0.3.0/24",
    "10.0.9.0/24",
  ]);
  await assertFails(
    cli("bulk", lab.server, "--source", lab.stranger),
    1,
    /BULK-PROHIBITED; add .* to its bulk_allow/,
  );
  await assertFails(cli("bulk", lab.b), 1, /connection refused/);

  const piped = (reader) =>
    lab.run([
      "bash",
      "-o",
      "pipefail",
      "-c",
      `"$@" | ${reader}`,
      "bash",
      ...ITR_AGENT,
      "bulk",
      "::1",
      "--port",
      "14342",
    ]);
  const closed = await piped("head -1");
  assert.deepEqual([closed.code, closed.stdout.split(/\s+/)[0], closed.stderr], [0, "EID", ""]);
  const slow = await piped("{ read -r first; sleep 1.2; wc -l; }");
  assert.deepEqual([slow.stdout, /6,000 records in .* done/.test(slow.stderr)], ["6000\n", true]);
});

Deno.test("colour appears on a terminal, but not with NO_COLOR", needs("script"), async () => {
  await using lab = new Lab();
  const { socket } = await lab.daemon({ rloc: lab.a, server: {} });
  const onTerminal = async (setting) =>
    (await lab.run([
      "script",
      "-qec",
      `env ${setting} ${ITR_AGENT.join(" ")} status --socket ${socket}`,
      "/dev/null",
    ])).stdout;
  assert.deepEqual([
    (await onTerminal("-u NO_COLOR")).includes("\x1b[32mready"),
    (await onTerminal("NO_COLOR=1")).includes("\x1b"),
  ], [true, false]);
});

Deno.test(
  "completion works in bash and fish, and loads in zsh",
  needs("bash", "zsh", "fish"),
  async () => {
    await using lab = new Lab();
    const inShell = async (shell, commands) => {
      Deno.writeTextFileSync(lab.path(shell), (await lab.cli("completion", shell)).stdout);
      return (await lab.run([shell, "-c", `source ./${shell}; ${commands}`], {
        env: { HOME: lab.folder },
      })).stdout;
    };
    const complete = (words) =>
      `COMP_WORDS=(itr-agent ${words}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _itr_agent; echo "\${COMPREPLY[@]}";`;
    assert.equal(
      await inShell("bash", complete("d") + complete("peers --w") + complete("run -c ba")),
      "demo drain doctor\n--watch\nbash\n",
    );
    // Bash makes a word of the equals sign.
    const split = ["init --role = m", "init --role =", "run --config = ba", "help sta"];
    assert.match(
      await inShell("bash", split.map(complete).join("")),
      /^map-server\n.*router.*\nbash\nstatus\n$/,
    );
    assert.match(await inShell("fish", "complete -C 'itr-agent lookup --res'"), /^--resolver/);
    assert.match(await inShell("zsh", "echo $_comps[itr-agent]"), /_itr_agent/);
  },
);
