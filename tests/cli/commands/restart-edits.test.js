/** `restart` and the edits of the config file. */

import assert from "node:assert/strict";
import { eventually, Lab, sleep } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { installation, warmSidecar } from "../../support/supervised.js";

Deno.test("an edit that is reloaded or restarted while a restart is under way is not lost", async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab);
  for (
    const [address, apply] of [[lab.b, () => a.process.signal("SIGHUP")], [
      lab.c,
      () => a.query("restart"),
    ]]
  ) {
    await a.covered();
    // The new daemon has read the config when it opens its key, and waits there.
    const fifo = lab.path("key");
    await lab.run(["mkfifo", fifo]);
    a.configure({ peers: { key_file: fifo, multicast: false } });
    const first = a.query("restart");
    const key = await Deno.open(fifo, { write: true });
    a.configure({ peers: { key: "k", multicast: false }, xtr: { addresses: [address] } });
    const second = apply();
    await sleep(100);
    await key.write(Uint8Array.of(107)).catch(() => {});
    key.close();
    await Promise.all([first, second]);
    await a.until(({ xtr }) => xtr.addresses[0] === address, 3000);
    Deno.removeSync(fifo);
  }
});

Deno.test("restart names the edits that it applies, or with --if-unedited refuses them", async () => {
  await using lab = new Lab();
  const a = await lab.daemon({ rloc: lab.a, database: [entry("10.2.0.0/24", lab.a)] }, {
    supervised: true,
  });
  const { pid } = await a.status();
  const edit = "database: added 10.20.0.0/24; removed 10.2.0.0/24";
  a.configure({ database: [entry("10.20.0.0/24", lab.a)], mtu: 1400 });
  const refused = await a.cli("restart", "--if-unedited");
  assert.ok(refused.stderr.includes(`\n  ${edit}\n  mtu\n`), refused.stderr);
  assert.deepEqual([refused.code, (await a.status()).pid], [1, pid]);

  assert.match((await a.cli("restart")).stdout, new RegExp(`2 changes.\n(  (${edit}|mtu)\n){2}$`));
  await eventually(() => a.log.includes(edit));
  Deno.writeTextFileSync(a.file, "# No edit.\n", { append: true });
  const { stdout } = await a.cli("restart", "--if-unedited", "--json");
  assert.deepEqual(JSON.parse(stdout).changes, []);
});

Deno.test("a reload of the mended file clears a restart's problem, if that lay in the config", async () => {
  await using lab = new Lab();
  const { install, env } = installation(lab);
  const a = await lab.daemon({ rloc: lab.a }, { supervised: true, env });
  const { config } = a;
  await lab.udp(lab.a, 5000);
  const standsAfterReload = async () => {
    await a.cli("reload");
    return (await a.status()).supervisor.restart_problem !== null;
  };
  for (const mistake of [{ colour: 1 }, { control_port: 5000 }]) {
    a.configure(mistake);
    await assert.rejects(a.query("restart"));
    assert.equal(await standsAfterReload(), true);
    a.config = config;
    a.configure({});
    assert.equal(await standsAfterReload(), false);
  }
  install("exit 1");
  await assert.rejects(a.query("restart"));
  assert.equal(await standsAfterReload(), true);
});
