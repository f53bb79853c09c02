/** A wall clock that steps, or is wrong at boot. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, ITR_AGENT, Lab, ROOT } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { installation } from "../../support/supervised.js";

const DAYS = 3 * 86_400_000;
const command = ITR_AGENT.toSpliced(-1, 0, "--preload", `${ROOT}/tests/support/stepped-clock.js`);

class Board extends Lab {
  constructor() {
    super();
    this.setClock(0);
  }

  setClock(offset) {
    Deno.writeTextFileSync(this.path("clock.new"), `${offset}`);
    Deno.renameSync(this.path("clock.new"), this.path("clock"));
  }

  /** What the next process finds is of another boot. */
  reboot() {
    const path = this.path("state/clock.json");
    Deno.writeTextFileSync(
      path,
      JSON.stringify({ ...JSON.parse(Deno.readTextFileSync(path)), boot: "earlier" }),
    );
  }

  /** By how much a state file's date is ahead of the true time. */
  leadOf(name) {
    const path = this.path(`state/${name}.snapshot`);
    return existsSync(path) &&
      Number(new DataView(Deno.readFileSync(path).buffer).getBigUint64(12)) - Date.now();
  }

  /** A sidecar that has saved one mapping, and has nobody left to ask. */
  async idleSidecar() {
    const { deliver } = await this.traffic();
    const server = await this.mapServer([entry("10.0.0.0/8", this.etr)]);
    const config = this.sidecar(this.a, { state_dir: "state", cache: { snapshot_interval: "1h" } });
    const a = await this.daemon(config, { command });
    await deliver(a, ["10.0.0.1"]);
    await a.until(({ counters }) => counters.snapshots_written === 1);
    await server.stop();
    return a;
  }
}

const isLive = async (a) => (await a.query("cache")).some(({ ttl }) => ttl > 1000);
const near = (lead, offset) => lead !== false && Math.abs(lead - offset) < 60_000;

for (const step of [DAYS, -DAYS]) {
  const way = step > 0 ? "ahead" : "back";
  Deno.test(`the clock steps ${way} under an idle agent, and its snapshot outlives a reboot`, async () => {
    for (const signal of ["SIGTERM", "SIGKILL"]) {
      await using board = new Board();
      const a = await board.idleSidecar();
      board.setClock(step);
      if (signal === "SIGKILL") await eventually(() => near(board.leadOf("map-cache"), step), 3000);
      await a.stop(signal);
      assert.match(a.log, RegExp(`the wall clock has stepped 259200 s ${way}`));
      board.reboot();
      await a.start();
      assert.ok(await isLive(a), a.log);
    }
  });

  Deno.test(`the clock steps ${way} while no agent runs`, async () => {
    await using board = new Board();
    const a = await board.idleSidecar();
    await a.stop("SIGKILL");
    board.setClock(step);
    await a.start();
    assert.ok(await isLive(a), a.log);
    assert.match(a.log, /loaded 1 mapping from .*, saved \d s ago/);
  });

  Deno.test(`the clock is days ${way} at boot, until it is set`, async () => {
    await using board = new Board();
    const a = await board.idleSidecar();
    await a.stop("SIGTERM");
    board.reboot();
    board.setClock(step);
    await a.start();
    await eventually(() => near(board.leadOf("map-cache"), step) || a.log.includes("has expired"));
    assert.ok(!await isLive(a));
    board.setClock(0);
    await eventually(() => isLive(a), 3000);
    await a.until(({ snapshot }) => snapshot.problem === null);
    await a.stop("SIGTERM");
    assert.ok(near(board.leadOf("map-cache"), 0));
  });
}

Deno.test("a cache that was cleared does not come back when the clock is set", async () => {
  await using board = new Board();
  const a = await board.idleSidecar();
  await a.stop("SIGTERM");
  board.reboot();
  board.setClock(-DAYS);
  await a.start();
  await a.query("clear");
  board.setClock(0);
  await eventually(() => a.log.includes("has stepped"));
  await a.stop("SIGTERM");
  await a.start();
  assert.deepEqual(await a.query("cache"), []);
});

Deno.test("every state file is dated anew", async () => {
  await using board = new Board();
  const sites = [{ name: "site", key: "k", prefixes: ["10.0.0.0/8"], proxy_reply: true }];
  const subscribers = [{ addresses: [`${board.a}/32`], key: "s" }];
  const start = (config) => board.daemon({ state_dir: "state", ...config }, { command });
  const server = await start({ rloc: board.server, server: { sites, subscribers } });
  await board.daemon({
    rloc: board.b,
    database: [entry("10.0.0.0/8", board.b)],
    map_servers: [{ address: board.server, key: "k" }],
  });
  await server.until((status) => status.server.sessions === 1);
  const a = await start({
    rloc: board.a,
    xtr: { addresses: [board.xtr], refill: true },
    resolvers: [{ address: board.server, bulk: false, subscribe: true, key: "s" }],
  });
  await board.cli("lookup", "10.0.0.1", "--resolver", board.a, "--source", board.xtr);
  const names = ["map-cache", "xtr-answers", "xtr-usage", "registrations", "subscriptions"];
  await eventually(() => names.every((name) => near(board.leadOf(name), 0)));
  board.setClock(DAYS);
  await eventually(() => names.every((name) => near(board.leadOf(name), DAYS)), 3000);
  assert.equal((await a.status()).snapshot.problem, null);
});

Deno.test("the nonces of Map-Registers go on increasing after the clock has gone back", async () => {
  await using board = new Board();
  const server = await board.mapServer([], {
    sites: [{ name: "site", key: "k", prefixes: ["10.0.0.0/8"], replay_protection: true }],
  });
  const config = {
    database: [entry("10.0.0.0/8", board.a)],
    map_servers: [{ address: board.server, key: "k", reliable: false, interval: "200ms" }],
  };
  const registersAgain = async () => {
    const before = (await server.status()).counters.map_registers_received;
    const { drops } = await server.until(({ counters }) =>
      counters.map_registers_received > before
    );
    assert.equal(drops.replayed_register, 0);
  };
  const a = await board.daemon({ rloc: board.a, state_dir: "state", ...config }, { command });
  for (const [offset, reboots] of [[-DAYS, false], [-2 * DAYS, true]]) {
    await registersAgain();
    await eventually(() => existsSync(board.path("state/clock.json")));
    await a.stop("SIGKILL");
    board.setClock(offset);
    if (reboots) board.reboot();
    await a.start();
  }
  await registersAgain();
  await a.stop();

  // Without a state_dir, the supervisor keeps the time.
  const { install, env } = installation(board);
  install(`exec ${command.join(" ")} "$@"`);
  const database = [entry("10.0.0.0/8", board.b)];
  const b = await board.daemon({ rloc: board.b, ...config, database }, { supervised: true, env });
  await b.covered();
  board.setClock(DAYS);
  await eventually(() => b.log.includes("has stepped"));
  await registersAgain();
  board.setClock(-DAYS);
  await b.replace("SIGKILL");
  await registersAgain();
});
