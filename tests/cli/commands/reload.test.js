import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab, sleep } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { installation } from "../../support/supervised.js";

const xtrsOf = async (agent) => (await agent.status()).xtr.addresses;

for (const supervised of [false, true]) {
  const how = supervised ? "supervise" : "run";

  Deno.test(`under ${how}, reload reports what has changed, what needs a restart, or the error`, async () => {
    await using lab = new Lab();
    const key = (text) => Deno.writeTextFileSync(lab.path("key"), text, { mode: 0o600 });
    key("the first secret");
    const peers = { ...lab.peers, key: undefined, key_file: "key" };
    const a = await lab.daemon(lab.sidecar(lab.a, { peers }), { supervised });
    const idle = await a.cli("reload");
    assert.deepEqual([idle.code, idle.stdout], [0, `Reloaded ${a.file}: nothing changed.\n`]);
    assert.match(idle.stderr, /warning: proxy_etrs: is empty/);

    key("the second secret");
    a.configure({ xtr: { addresses: [lab.b] }, mtu: 1400 });
    const { code, stdout } = await a.cli("reload");
    assert.deepEqual([code, await xtrsOf(a)], [0, [lab.b]]);
    const change = `xtr.addresses: added ${lab.b}; removed ${lab.xtr}`;
    assert.ok(stdout.includes(`2 changes.\n  peers.key\n  ${change}\n`), stdout);
    assert.match(stdout, /until a restart: mtu\.\n/);
    assert.match(stdout, supervised ? /"itr-agent restart --socket / : /Stop the daemon/);
    assert.ok(a.log.includes(`2 changes: peers.key | ${change}`), a.log);
    assert.doesNotMatch(stdout + a.log, /secret/);

    // The second mistake is in a key that a reload leaves alone.
    for (const mistake of [{ colour: 1 }, { colour: undefined, data_port: 4342 }]) {
      a.configure({ ...mistake, xtr: { addresses: [lab.c] } });
      const bad = await a.cli("reload", "--json");
      assert.deepEqual([bad.code, bad.stdout, await xtrsOf(a)], [2, "", [lab.b]]);
      assert.match(bad.stderr, /running config stays: .*(colour: unknown|data_port: must differ)/);
    }
    if (supervised) assert.deepEqual((await a.replace("SIGKILL")).xtr.addresses, [lab.b]);
  });

  Deno.test(`under ${how}, reloads at once are done in turn`, async () => {
    await using lab = new Lab();
    const a = await lab.daemon({ rloc: lab.server, server: {} }, { supervised });
    a.configure({
      server: { mappings: range(500, (index) => entry(`${nth(index)}/24`, lab.etr)) },
    });
    const rows = (await Promise.all(range(3, () => a.query("reload")))).flat();
    const [{ key, added }, ...others] = rows.flatMap(({ changes }) => changes);
    assert.deepEqual([key, added.count, added.names.length, others], [
      "server.mappings",
      500,
      10,
      [],
    ]);
  });
}

Deno.test("reload -c finds the daemon of a file that is broken, gone or names another socket, and no other", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(lab.sidecar(lab.a));
  Deno.copyFileSync(a.file, lab.path("copy.toml"));
  const copy = await lab.cli("reload", "-c", "copy.toml");
  assert.deepEqual([copy.code, copy.stdout], [1, ""]);
  assert.match(copy.stderr, /runs on .*agent0\.toml, so copy\.toml was not applied/);

  const env = { ITR_AGENT_SOCKET: lab.path("none.sock"), RUNTIME_DIRECTORY: lab.folder };
  const reload = () => lab.run([...a.command, "reload", "--json", "-c", "agent0.toml"], { env });
  a.configure({ control_socket: lab.path("new.sock") });
  assert.deepEqual(JSON.parse((await reload()).stdout).restart_needed, ["control_socket"]);
  for (
    const [spoil, words] of [
      [() => Deno.writeTextFileSync(a.file, "half an edit"), /line 1/],
      [() => Deno.removeSync(a.file), /no such file/],
    ]
  ) {
    spoil();
    const { code, stderr } = await reload();
    assert.equal(code, 2);
    assert.match(stderr, /running config stays/);
    const status = await lab.run([...a.command, "status", "--json", "-c", "agent0.toml"], { env });
    assert.match(JSON.parse(status.stdout).reload_problem, words);
  }
});

Deno.test("a reload during a restart returns once the new daemon has the edit", async () => {
  await using lab = new Lab();
  const { install, works, env } = installation(lab);
  install(`while [ -e hold ]; do sleep 0.05; done; ${works}`);
  const a = await lab.daemon(lab.sidecar(lab.a), { supervised: true, env });
  await a.covered();
  Deno.writeTextFileSync(lab.path("hold"), "");
  const restart = a.query("restart");
  await eventually(async () => (await a.query("reload")).length === 0);
  a.configure({ xtr: { addresses: [lab.b] } });
  const reload = a.cli("reload", "--json");
  await sleep(500);
  Deno.removeSync(lab.path("hold"));
  const [[{ pid }], { stdout }] = await Promise.all([restart, reload]);
  assert.deepEqual([JSON.parse(stdout).pid, await xtrsOf(a)], [pid, [lab.b]]);
});

Deno.test("every command refuses an endless config, and a reload refuses a pipe", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(lab.sidecar(lab.a), { supervised: true });
  const { pid } = await a.covered();
  const env = { RUNTIME_DIRECTORY: lab.folder };
  for (const command of ["check", "run", "supervise", "status", "reload", "restart", "drain"]) {
    const { code, stderr } = await lab.run([...a.command, command, "-c", "/dev/zero"], { env });
    assert.deepEqual([command, code, /does not end/.test(stderr)], [command, 2, true]);
  }
  Deno.removeSync(a.file);
  await lab.run(["mkfifo", a.file]);
  await assert.rejects(a.query("reload"), /a reload reads only regular files/);
  assert.equal((await a.status()).pid, pid);
});

Deno.test("an open config is named by check, doctor and reload, and in the log, and still runs", async () => {
  await using lab = new Lab();
  const a = lab.prepare({ rloc: lab.a, peers: lab.peers });
  Deno.chmodSync(a.file, 0o644);
  await a.start();
  const words = /peers\.key: every user can read/;
  await eventually(() => words.test(a.log));
  for (const command of ["check", "reload"]) {
    const { code, stdout } = await lab.cli(command, "--json", "-c", a.file);
    assert.deepEqual([code, words.test(JSON.parse(stdout).warnings)], [0, true]);
  }
  assert.match((await lab.cli("doctor", "-c", a.file)).stdout, words);
});

for (const supervised of [false, true]) {
  const name = `the service manager of ${
    supervised ? "supervise" : "run"
  } hears of a failed reload's start and end`;
  Deno.test(name, needs("socat"), async () => {
    await using lab = new Lab();
    const env = { NOTIFY_SOCKET: lab.path("notify") };
    const manager = lab.spawn(["socat", "-u", `UNIX-RECV:${env.NOTIFY_SOCKET}`, "-"]);
    await eventually(() => existsSync(env.NOTIFY_SOCKET));
    const a = await lab.daemon(lab.sidecar(lab.a), { supervised, env });
    await eventually(() => manager.stdout.includes("READY=1"));
    a.configure({ colour: 1 });
    await assert.rejects(a.query("reload"));
    await eventually(() => manager.stdout.endsWith("RELOADING=1READY=1"));
  });
}
