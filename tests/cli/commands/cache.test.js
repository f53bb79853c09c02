import assert from "node:assert/strict";
import { Lab } from "../../support/lab.js";
import { entry } from "../../support/messages.js";

const EIDS = ["10.1.0.0/16", "10.0.0.0/8", "2001:db8::/32"];
const inInstance = (id) => EIDS.map((eid) => `[${id}]${eid}`);

Deno.test("cache lists and clears only the instance or the prefix that is named", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer(
    [0, 7, 8].flatMap(inInstance).map((eid) => entry(eid, lab.etr)),
  );
  const a = await lab.daemon(lab.sidecar(lab.a, { resolvers: [{ address: lab.server }] }));
  await a.until(({ cache }) => cache.entries === 9);
  await server.stop();
  const listed = async (...args) =>
    JSON.parse((await a.cli("cache", "--json", ...args)).stdout)
      .map(({ instance, eid }) => `[${instance}]${eid}`);
  const said = async (...args) => (await a.cli("cache", "clear", ...args)).stdout;

  assert.deepEqual(await listed("--instance", "7"), inInstance(7));
  for (const args of ["clear [8]10.0.0.0/8 --instance 7", "10.0.0.1 clear", "clear 10.0.0.1/8"]) {
    assert.equal((await a.cli("cache", ...args.split(" "))).code, 2, args);
  }
  assert.equal((await a.cli("cache", "clear", "")).code, 2);
  assert.equal(await said("--instance", "7"), "Cleared 3 entries for instance 7.\n");
  assert.deepEqual(await listed(), [...inInstance(0), ...inInstance(8)]);
  assert.equal(await said("--instance", "0"), "Cleared 3 entries for instance 0.\n");
  assert.match(await said("[8]10.2.0.0/16"), /^Cleared 0 entries .*\n\[8\]10.0.0.0\/8 covers it/);
  assert.match(
    await said("10.1.2.3", "--instance", "8"),
    /^Cleared 1 entry .*\nAlso cleared \[8\]10.0.0.0\/8,/,
  );
  assert.deepEqual(await listed(), ["[8]2001:db8::/32"]);
  assert.equal(JSON.parse(await said("[8]::/0", "--json")).recovering, true);
});

Deno.test("cache clear promises no recovery where there is no map-cache", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([]);
  assert.match((await server.cli("cache", "clear")).stdout, /has no map-cache/);
});
