/** Peers that die, freeze or cannot be reached while they take 1,000 redirects a second. */

import assert from "node:assert/strict";
import { Unacknowledged } from "../../../src/itr/peers/unacknowledged.ts";
import { DATA_PORT, MessageType } from "../../../src/wire/types.ts";
import { A, B, C, Domain, SERVER } from "../../support/domain.js";
import { idOf, isProbe, nth, range, typeOf } from "../../support/messages.js";

/** A never learns a mapping, so all its packets go through its peers. */
function redirecting(rlocs = [B, C]) {
  const domain = new Domain();
  const { world } = domain;
  const peers = rlocs.map((rloc) => domain.agent(rloc, { resolvers: [{ address: SERVER }] }));
  const a = domain.agent(A, { resolvers: [], bulk: { fetch: false } });
  world.taps.push((each) =>
    `${each.to}` !== A || typeOf(each) !== MessageType.mapReply || (each.bytes[0] & 8) !== 0
  );
  world.run(1000);
  const sentAt = [];
  const send = (duration) => {
    for (const _ of range(duration)) {
      const id = sentAt.push(world.now) - 1;
      domain.send(a, nth(id % 4, 1), { id, port: id % 1000 });
      world.run(1);
    }
  };
  const outcome = () => {
    world.run(100);
    const first = new Map(domain.etr.packets.toReversed().map((each) => [idOf(each), each.at]));
    return {
      lost: sentAt.length - first.size,
      twice: domain.etr.packets.length - first.size,
      delay: Math.max(...Array.from(first, ([id, at]) => at - sentAt[id])),
    };
  };
  send(500);
  a.logs.length = 0;
  return { domain, world, a, peers, send, outcome };
}

/** Whatever `filter` accepts is dropped, until the function that this returns is called. */
function block(world, filter) {
  let open = false;
  world.taps.push((datagram) => open || !filter(datagram));
  return () => open = true;
}

Deno.test("a peer that is killed costs no packet", () => {
  const { a, peers: [b], send, outcome } = redirecting();
  b.kill();
  send(20);
  assert.equal(a.peers[B], "unreachable");
  send(1000);
  const { lost, twice, delay } = outcome();
  assert.deepEqual([lost, twice <= 10, delay < 10, a.peers[B]], [0, true, true, "down"]);
});

Deno.test("a peer that falls silent costs no packet, and delays none by 100 ms", () => {
  const { world, a, send, outcome } = redirecting();
  block(world, ({ to }) => `${to}` === B);
  send(1500);
  const { lost, delay } = outcome();
  assert.deepEqual([lost, delay < 100, a.logged("peer_down")], [0, true, [`peer ${B} is down`]]);
});

Deno.test("a peer whose data port is filtered is named, costs no packet, and is used again later", () => {
  const { world, a, send, outcome } = redirecting();
  const mend = block(world, ({ to, port }) => `${to}` === B && port === DATA_PORT);
  send(1000);
  world.run(5000);
  assert.deepEqual([outcome().lost, a.peers], [0, { [B]: "unreachable", [C]: "ready" }]);
  mend();
  world.run(300);
  assert.deepEqual(a.peers, { [B]: "ready", [C]: "ready" });
});

Deno.test("a data port that was never open is noticed with the first redirect", () => {
  const domain = new Domain();
  block(domain.world, ({ to, port }) => `${to}` === B && port === DATA_PORT);
  for (const rloc of [B, C]) domain.warm(domain.agent(rloc));
  const a = domain.agent(A, { resolvers: [], bulk: { fetch: false } });
  domain.world.run(1000);
  for (const port of range(20)) domain.send(a, nth(0, 1), { id: port, port });
  domain.world.run(1000);
  assert.deepEqual([domain.etr.packets.length, a.peers[B]], [20, "unreachable"]);
});

Deno.test("the only peer keeps its packets through a pause, and they are held when it is given up", () => {
  const { world, a, send, outcome } = redirecting([B]);
  block(world, ({ to, port }) => `${to}` === B && port === DATA_PORT);
  send(300);
  assert.deepEqual([a.counters.redirects_recalled, a.peers[B]], [0, "ready"]);
  send(700);
  assert.deepEqual(a.peers[B], "unreachable");
  assert.ok(a.status.cache.held_packets >= outcome().lost);
});

Deno.test("a busy peer never changes its state, and is soon not even doubted", () => {
  const { world, a, peers: [b], send, outcome } = redirecting();
  const receive = b.receive.bind(b);
  // It runs for 20 ms in every 200.
  b.receive = (datagram) =>
    world.clock.after(Math.max(0, 180 - world.now % 200), () => receive(datagram));
  send(2000);
  const recalled = a.counters.redirects_recalled;
  send(30_000);
  assert.deepEqual([outcome().lost, a.logged("peer_up"), a.logged("peer_down")], [0, [], []]);
  assert.equal(a.counters.redirects_recalled, recalled);
});

Deno.test("fast probes end with the redirects", () => {
  const { world, outcome } = redirecting();
  outcome();
  world.run(5000);
  const sent = world.record(({ from }) => `${from}` === A);
  world.run(10_000);
  assert.deepEqual([sent.filter(({ port }) => port === DATA_PORT), sent.length < 210], [[], true]);
});

Deno.test("a peer of the first release is probed on its control port only, and is missed as soon", () => {
  const { world, a, send, outcome } = redirecting();
  world.taps.push(({ from, bytes }) => {
    if (`${from}` === B && typeOf({ bytes }) === MessageType.mapReply) bytes[0] &= ~4;
  });
  world.run(30_000);
  send(100);
  const probes = world.record((each) => `${each.to}` === B && isProbe(each));
  send(500);
  assert.deepEqual([probes, a.counters.redirects_recalled], [[], 0]);
  block(world, ({ to }) => `${to}` === B);
  send(500);
  const { lost, delay } = outcome();
  assert.deepEqual([lost, delay < 100], [0, true]);
});

Deno.test("a peer of the first release whose data port is closed stays unreachable until it opens", () => {
  const { world, a, send, outcome } = redirecting();
  world.taps.push(({ from, bytes }) => {
    if (`${from}` === B && typeOf({ bytes }) === MessageType.mapReply) bytes[0] &= ~4;
  });
  world.run(30_000);
  send(100);
  const mend = block(world, ({ to, port }) => `${to}` === B && port === DATA_PORT);
  world.refuses = (_, to) => `${to}` === B;
  send(5000);
  assert.deepEqual([outcome().lost, a.logged("peer_up"), a.peers[B]], [0, [], "unreachable"]);
  mend();
  world.refuses = () => false;
  world.run(3500);
  assert.equal(a.peers[B], "ready");
});

Deno.test("only the latest copies of redirected packets are kept, each of them whole", () => {
  for (const [length, kept] of [[100, 4096], [9000, 466]]) {
    const [ring, peer] = [new Unacknowledged(), {}];
    for (const number of range(5000)) {
      ring.add({ bytes: new Uint8Array(length + 1).fill(number), ip: 1, length }, peer);
    }
    assert.deepEqual(
      ring.between(peer, 0, 5000).map(({ bytes }) => [bytes.length, bytes[0], bytes.at(-1)]),
      range(kept, (index) => [length, 5000 - kept + index & 255, 5000 - kept + index & 255]),
    );
  }
});
