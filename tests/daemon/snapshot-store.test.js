import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { crc32 } from "node:zlib";
import { Writer } from "../../src/wire/bytes.ts";
import { eventually, ITR_AGENT, Lab, ROOT } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";

const FIXTURE = Deno.readFileSync(`${ROOT}/tests/fixtures/snapshot-v1.bin`);

function savedAt(time) {
  const body = new Writer().raw(FIXTURE.subarray(0, 12)).u64(BigInt(time)).raw(
    FIXTURE.subarray(20, -4),
  ).finish();
  return new Writer().raw(body).u32(crc32(body)).finish();
}

async function startFrom(lab, bytes) {
  Deno.writeFileSync(lab.path("map-cache.snapshot"), bytes);
  const agent = await lab.daemon(lab.sidecar(lab.a, { state_dir: lab.folder }));
  await eventually(() => agent.log.includes("map-cache.snapshot"));
  return agent;
}

Deno.test("the cache is saved at shutdown, for its owner only", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer([entry("10.0.0.0/8", lab.etr), entry("11.0.0.0/8", lab.etr)]);
  const agent = await lab.daemon(
    lab.sidecar(lab.a, { state_dir: "state", cache: { snapshot_interval: "1h" } }),
  );
  await deliver(agent, ["10.0.0.1"]);
  await agent.until(({ counters }) => counters.snapshots_written === 1);
  await deliver(agent, ["11.0.0.1"]);
  await server.stop();
  assert.equal((await agent.stop("SIGTERM")).code, 0);
  assert.equal(Deno.statSync(lab.path("state/map-cache.snapshot")).mode & 0o777, 0o600);
  await agent.start();
  assert.deepEqual((await agent.query("cache")).map(({ eid, origin }) => [eid, origin]), [[
    "10.0.0.0/8",
    "snapshot",
  ], ["11.0.0.0/8", "snapshot"]]);
});

Deno.test("a shorter interval holds from the reload on", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  await lab.mapServer([entry("10.0.0.0/8", lab.etr), entry("11.0.0.0/8", lab.etr)]);
  const agent = await lab.daemon(
    lab.sidecar(lab.a, { state_dir: "state", cache: { snapshot_interval: "1h" } }),
  );
  await deliver(agent, ["10.0.0.1"]);
  await agent.until(({ counters }) => counters.snapshots_written === 1);
  await deliver(agent, ["11.0.0.1"]);
  await agent.reload({ cache: { snapshot_interval: "100ms" } });
  await agent.until(({ counters }) => counters.snapshots_written === 2);
});

Deno.test("a torn, corrupt or newer snapshot is set aside, and the agent works", async () => {
  for (
    const [bytes, why] of [[FIXTURE.subarray(0, 9), /cut short/], [
      FIXTURE.with(40, 0xff),
      /checksum/,
    ], [FIXTURE.with(11, 2), /format 2/]]
  ) {
    await using lab = new Lab();
    const agent = await startFrom(lab, bytes);
    assert.match((await agent.status()).snapshot.problem, why);
    const [aside] = [...Deno.readDirSync(lab.folder)].filter(({ name }) =>
      name.includes(".unreadable-")
    );
    assert.deepEqual(Deno.readFileSync(lab.path(aside.name)), Uint8Array.from(bytes));
  }
});

Deno.test("the time since the save is taken off, and a clock that jumped gives a warning", async () => {
  for (
    const [offset, warning, ttl] of [[-30 * 60_000 + 20_000, null, 30], [
      3_600_000,
      /jumped back/,
      0,
    ], [-25 * 3_600_000, /has expired/, 0]]
  ) {
    await using lab = new Lab();
    const agent = await startFrom(lab, savedAt(Date.now() + offset));
    const { snapshot: { problem } } = await agent.status();
    assert.ok(warning ? warning.test(problem) : problem === null, problem);
    assert.equal((await agent.query("cache", "10.0.0.1"))[0].ttl ?? 0, ttl);
  }
});

Deno.test(
  "a full disk gives a warning, and keeps the last snapshot",
  needs("root", "unshare"),
  async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    await lab.mapServer([entry("11.0.0.0/8", lab.etr)]);
    Deno.mkdirSync(lab.path("state"));
    Deno.writeFileSync(lab.path("saved"), savedAt(Date.now()));
    const mount =
      'mount -t tmpfs -o size=4k none state && cp saved state/map-cache.snapshot && exec "$@"';
    const agent = await lab.daemon(lab.sidecar(lab.a, { state_dir: "state" }), {
      command: ["unshare", "-m", "sh", "-c", mount, "sh", ...ITR_AGENT],
    });
    assert.match(
      (await agent.until(({ snapshot }) => snapshot.problem)).snapshot.problem,
      /no space left/,
    );
    await deliver(agent, ["11.0.0.1"]);
    const inside = `/proc/${agent.process.child.pid}/root${lab.path("state")}/map-cache.snapshot`;
    assert.deepEqual(Deno.readFileSync(inside), Deno.readFileSync(lab.path("saved")));
  },
);

Deno.test(
  "what is endless, huge or no file in state_dir is not read",
  needs("mkfifo"),
  async () => {
    const sparse = (path) => {
      Deno.writeTextFileSync(path, "");
      Deno.truncateSync(path, 3 * 2 ** 30);
    };
    const makers = [
      [(path) => execFileSync("mkfifo", [path]), /is no plain file/],
      [(path) => Deno.symlinkSync("/dev/zero", path), /is no plain file/],
      [sparse, /is not a snapshot/],
    ];
    for (const [make, why] of makers) {
      await using lab = new Lab();
      const names = ["map-cache.snapshot", "clock.json", "addresses.json"];
      for (const name of names) make(lab.path(name));
      const agent = await lab.daemon(lab.sidecar(lab.a, { state_dir: lab.folder }));
      assert.match((await agent.status()).snapshot.problem, why);
      assert.equal((await agent.stop("SIGTERM")).code, 0);
    }
  },
);
