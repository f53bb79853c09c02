/** Bad input on live sockets. Throughout, known traffic must keep flowing. */

import assert from "node:assert/strict";

import { Key } from "../../src/wire/auth.ts";
import { encodeBulk } from "../../src/wire/map-bulk.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { encodeMapSolicit } from "../../src/wire/map-solicit.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { eventually, Lab } from "../support/lab.js";
import { dataPacket, ecm, entry, ip, range, record, utf8 } from "../support/messages.js";
import { Random } from "../support/random.js";
import { mapRegister, SITE } from "../support/registration.js";
import { missMillion } from "../support/scan.js";

async function setUp(lab, more) {
  const { deliver, xtr } = await lab.traffic();
  const server = await lab.mapServer([entry("11.0.0.0/8", lab.etr)], {
    sites: [{ ...SITE, replay_protection: true }],
  });
  const agent = await lab.daemon(lab.sidecar(lab.a, more));
  const stillForwards = () => deliver(agent, range(20, () => "11.0.0.1"));
  await stillForwards();
  return { server, agent, xtr, stillForwards };
}

for (const io of ["batched", "portable"]) {
  Deno.test(`garbage, truncation, wrong keys, replays and forged replies are counted drops (${io} sockets)`, async () => {
    await using lab = new Lab();
    const { server, agent, xtr, stillForwards } = await setUp(lab, { io });
    const stranger = await lab.udp(lab.stranger);
    const solicit = (key) => {
      const sync = { address: ip(lab.b), port: 4342, protocol: 6 };
      return key.sign(
        encodeMapSolicit({
          type: 13,
          reply: true,
          ready: true,
          nonce: 0n,
          auth: key.blank(),
          sync,
          peers: [],
        }),
      );
    };
    const register = mapRegister([record("10.0.0.0/8", lab.etr)]);
    const forged = encodeMapReply({ nonce: 1n, records: [record("11.0.0.0/8", lab.stranger)] });
    const replayed = solicit(new Key(lab.peers.key));
    for (const bytes of [solicit(new Key("wrong")), replayed, forged]) stranger.send(agent, bytes);
    for (
      const bytes of [
        register,
        register,
        mapRegister([record("10.0.0.0/8", lab.etr)], { key: new Key("wrong") }),
      ]
    ) stranger.send(server, bytes);
    const random = new Random(1);
    const samples = [
      register,
      forged,
      replayed,
      ecm(lab.xtr, "11.0.0.1", {}, xtr.port),
      dataPacket("11.0.0.1"),
    ];
    for (const round of range(40)) {
      for (
        const sample of samples.flatMap((
          each,
        ) => [each.subarray(0, random.below(each.length)), random.bytes(round * 30)])
      ) {
        for (const from of [stranger, xtr]) for (const to of [agent, server]) from.send(to, sample);
        xtr.send(agent, sample, DATA_PORT);
      }
      await stillForwards();
    }
    const [{ drops }, { drops: serverDrops }] = await Promise.all([
      agent.status(),
      server.status(),
    ]);
    assert.ok(
      drops.malformed_message > 100 && drops.malformed_packet > 300 && drops.unknown_nonce >= 1 &&
        drops.bad_auth >= 1,
    );
    assert.ok(
      serverDrops.replayed_register === 1 && serverDrops.bad_auth >= 1 &&
        serverDrops.malformed_message > 100,
    );
    assert.deepEqual((await agent.query("peers")).map(({ state }) => state), ["candidate"]);
    assert.ok(
      agent.log.split("dropped a message").length - 1 < drops.malformed_message / 2,
      "the log is rate-limited",
    );
  });

  Deno.test(`idle, stalled and endless TCP connections are bounded and counted (${io} sockets)`, async () => {
    await using lab = new Lab();
    const { agent, stillForwards } = await setUp(lab, { io, bulk: { idle_timeout: "3s" } });
    const open = new Set();
    const connect = (from) => {
      const socket = lab.tcp(from, agent).on("close", () => open.delete(socket)).resume();
      open.add(socket);
      return socket;
    };
    connect(lab.xtr).write(Uint8Array.of(0xe0, 0, 0, 9));
    const endless = connect(lab.stranger);
    endless.write(Uint8Array.of(0xe8, 255, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 17));
    endless.write(new Uint8Array(1 << 20).fill(65));
    for (const index of range(1000)) {
      connect(`${lab.net}.${100 + index % 100}`);
      if (index % 100 === 99) await stillForwards();
    }
    const fetched = await lab.cli("bulk", lab.a, "--source", lab.xtr);
    assert.match(fetched.stdout, /11\.0\.0\.0\/8/, fetched.stderr);
    await eventually(() => open.size === 0);
    const { drops } = await agent.status();
    assert.deepEqual([drops.connection_limit + drops.connection_timeout, drops.malformed_message], [
      1001,
      1,
    ]);
    await stillForwards();
  });
}

Deno.test("a scan that misses on a million destinations stays within the bounds", async () => {
  await using lab = new Lab();
  const { server, agent, xtr, stillForwards } = await setUp(lab);
  await server.stop();
  for await (const [sent, { cache }] of missMillion(xtr, agent)) {
    assert.ok(cache.held_packets <= 8192 && cache.pending_lookups <= 65_536);
    if (sent % 100_000 === 0) await stillForwards();
  }
  const { drops, cache } = await agent.status();
  assert.equal(drops.hold_queue_full + drops.unresolved + cache.held_packets, 1_000_000);
  assert.ok(drops.table_full > 0 && agent.log.split("\n").length < 20);
});

Deno.test("a filter's text cannot put control characters into a terminal or a log", async () => {
  await using lab = new Lab();
  const hostile = "evil\x1b[2J\n\u009b";
  const listener = Deno.listen({ hostname: lab.server, port: 4342 });
  const serving = (async () => {
    for await (const connection of listener) {
      const request = new Uint8Array(300);
      await connection.read(request);
      const id = new DataView(request.buffer).getUint32(4);
      await connection.write(
        encodeBulk(14, {
          reply: true,
          id,
          more: false,
          result: 0,
          records: [],
          filters: [{ code: 1, filter: utf8(hostile) }],
        }),
      );
      connection.close();
    }
  })();
  lab.defer(() => Promise.all([listener.close(), serving]));
  const agent = await lab.daemon({
    rloc: lab.a,
    resolvers: [{ address: lab.server, filters: [hostile] }],
  });
  await eventually(() => agent.log.includes("FILTER-BAD"));
  for (const text of [agent.log, (await lab.cli("bulk", lab.server)).stderr]) {
    assert.ok(text.includes('"evil\\u{1b}[2J\\u{a}\\u{9b}"') && !/[^\P{Cc}\n]/u.test(text), text);
  }
});
