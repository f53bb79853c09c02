import assert from "node:assert/strict";
import { Key } from "../../../src/wire/auth.ts";
import { decodeMapSolicit, encodeMapSolicit } from "../../../src/wire/map-solicit.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, B, C, Domain, STRANGER } from "../../support/domain.js";
import { ip, nth, range, typeOf } from "../../support/messages.js";

const GROUP = "239.255.43.42";
const KEY = new Key("peer key");
const solicits = (world, from) =>
  world.record((each) => typeOf(each) >= 13 && each.port !== DATA_PORT && `${each.from}` === from);
const decoded = (datagrams) =>
  datagrams.map((each) => ({ ...decodeMapSolicit(each.bytes), to: `${each.to}`, at: each.at }));

function signed(address, fields) {
  const sync = { address: ip(address), port: 4342, protocol: 6 };
  return KEY.sign(
    encodeMapSolicit({
      type: 13,
      reply: false,
      ready: true,
      nonce: 5n,
      auth: KEY.blank(),
      sync,
      peers: [],
      ...fields,
    }),
  );
}

Deno.test("an agent solicits the group at its start, and each peer answers by unicast", () => {
  const domain = new Domain();
  const b = domain.warm(domain.agent(B));
  const [fromA, fromB] = [A, B].map((address) => solicits(domain.world, address));
  const a = domain.agent(A);
  domain.world.run(5);
  const [request] = decoded(fromA);
  assert.deepEqual([request.to, request.reply, request.ready, `${request.sync.address}`], [
    GROUP,
    false,
    false,
    A,
  ]);
  assert.ok(
    decoded(fromB).some(({ reply, nonce, to, ready }) =>
      reply && nonce === request.nonce && to === A && ready
    ),
  );
  assert.deepEqual(a.peers, { [B]: "ready" });
  assert.notEqual(b.peers[A], "candidate");
});

Deno.test("peers find each other over IPv6", () => {
  const { world } = new Domain();
  const [a] = ["2001:db8::a", "2001:db8::b"].map((rloc) =>
    world.agent({ rloc, peers: { key: "k" } })
  );
  world.run(10);
  assert.deepEqual(a.peers, { "2001:db8::b": "recovering" });
});

Deno.test("an agent announces periodically, on a change of state, on cache loss and at shutdown", () => {
  const domain = new Domain();
  const { world } = domain;
  const sent = solicits(world, A);
  const toGroup = () => decoded(sent.splice(0)).filter(({ to }) => to === GROUP);
  const a = domain.warm(domain.agent(A));
  assert.ok(toGroup().some(({ reply, ready, nonce }) => reply && ready && nonce === 0n));
  world.run(10_000);
  toGroup();
  world.run(60_000);
  assert.deepEqual(toGroup().slice(0, 2).map(({ reply, nonce }) => [reply, nonce]), [[true, 0n], [
    true,
    0n,
  ]]);
  a.agent.itr.clearCache();
  assert.deepEqual(toGroup().map(({ reply, ready }) => [reply, ready]), [[true, false], [
    false,
    false,
  ]]);
  const b = domain.agent(B);
  domain.warm(a);
  assert.equal(b.peers[A], "ready");
  a.stop();
  world.run(2);
  assert.equal(b.peers[A], "recovering");
});

Deno.test("the D bit waits for ready_after and a mapping, or for a whole copy from a ready peer", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A, { peers: { ready_after: "10s" } }));
  const b = domain.agent(B, { peers: { ready_after: "1h" } });
  domain.world.run(8000);
  assert.deepEqual([a.status.ready, b.status.ready, b.cached.length], [false, false, 1]);
  domain.world.run(1500);
  assert.deepEqual([a.status.ready, b.status.ready], [true, true]);
  const empty = domain.agent(C, { peers: false });
  domain.world.run(1000);
  assert.equal(empty.status.ready, false);
});

Deno.test("without multicast, static peers and gossip complete the list", () => {
  const domain = new Domain();
  domain.world.multicast = false;
  const [, b] = [A, B, C].map((rloc) => domain.agent(rloc, { peers: { static: [A] } }));
  domain.world.run(1500);
  assert.deepEqual(b.peers, { [A]: "recovering", [C]: "recovering" });
});

Deno.test("a dead peer stops receiving redirects within 1 s, whenever it dies", () => {
  for (const phase of range(10, (index) => index * 23)) {
    const domain = new Domain();
    const { world } = domain;
    const a = domain.agent(A, { bulk: { fetch: false } });
    const b = domain.warm(domain.agent(B));
    domain.server.kill();
    world.run(phase);
    const redirects = world.record(({ to, port }) => `${to}` === B && port === DATA_PORT);
    const diedAt = world.now;
    b.kill();
    world.every(10, () => domain.send(a, nth(3, 1)));
    world.run(2000);
    assert.ok(redirects.length > 0 && redirects.at(-1).at - diedAt < 1000);
    assert.equal(a.peers[B], "down");
  }
});

Deno.test("a wrong key shows in the status and the log, with the address", () => {
  const domain = new Domain();
  const a = domain.agent(A);
  domain.agent(B, { peers: { key: "another" } });
  domain.world.run(3000);
  assert.deepEqual([a.peers, a.status.wrong_keys.map(({ address }) => address)], [{}, [B]]);
  assert.match(a.logged("wrong_key")[0], /192\.0\.2\.12 signs with a wrong key/);
  assert.ok(a.drops.bad_auth > 0);
});

Deno.test("only the echo of a fresh nonce, from the signed address, makes a peer trusted", () => {
  const domain = new Domain();
  const { world, stranger } = domain;
  const a = domain.warm(domain.agent(A));
  const echo = (
    address,
    nonce =
      decodeMapSolicit(stranger.messages.findLast(({ bytes }) => !(bytes[0] & 8)).bytes).nonce,
  ) => {
    stranger.send(a, signed(address, { reply: true, nonce }));
    world.run(10);
    return a.peers[STRANGER];
  };
  assert.equal(echo(STRANGER, 0n), "candidate", "an announcement proves nothing");
  assert.equal(echo(STRANGER, 99n), "candidate", "nor does a nonce that is not ours");
  assert.equal(echo(B), "candidate", "nor a peer's answer, relayed");
  assert.deepEqual([a.drops.unknown_nonce, a.drops.address_mismatch], [1, 1]);
  assert.deepEqual(domain.ask(a, nth(0, 1), {}, { from: stranger, wait: 300 }), []);
  const { nonce } = decodeMapSolicit(stranger.messages.at(-1).bytes);
  assert.equal(echo(STRANGER, nonce), "ready");
  for (const _ of range(100)) echo(STRANGER, nonce);
  assert.equal(a.peers[STRANGER], "down", "a replay does not keep it");
});

Deno.test("peers.allow trusts a peer that signs another address", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: { allow: [STRANGER], static: [STRANGER] } });
  domain.stranger.onMessage = ({ bytes }) =>
    domain.stranger.send(
      a,
      signed("10.9.9.9", { reply: true, nonce: decodeMapSolicit(bytes).nonce }),
    );
  domain.world.run(100);
  assert.deepEqual(a.peers, { [STRANGER]: "ready" });
});

Deno.test("the sub-type form is always taken, and answered in the form asked", () => {
  const domain = new Domain();
  const a = domain.agent(A);
  domain.stranger.send(a, signed(STRANGER, { type: 15 }));
  domain.world.run(10);
  assert.deepEqual(
    decoded(domain.stranger.messages).filter(({ reply }) => reply).map((
      { type, nonce },
    ) => [type, nonce]),
    [[15, 5n]],
  );
  const sent = solicits(domain.world, B);
  domain.agent(B, { peers: { solicit_type: 15 } });
  domain.world.run(500);
  assert.deepEqual([typeOf(sent[0]), a.peers[B]], [15, "recovering"]);
});

Deno.test("a key is rotated in three reloads without any peer going down", () => {
  const domain = new Domain();
  const agents = [A, B, C].map((rloc) => domain.warm(domain.agent(rloc)));
  const [before, after] = [{ key: "peer key", key_id: 0 }, { key: "new key", key_id: 1 }];
  for (
    const step of [{ ...before, accept_keys: [after] }, { ...after, accept_keys: [before] }, after]
  ) {
    for (const agent of agents) {
      agent.reload({ peers: { ready_after: "0", ...step } });
      domain.world.run(2000);
    }
  }
  for (const agent of agents) {
    assert.deepEqual([agent.logged("peer_down"), agent.drops.bad_auth, agent.status.peers.ready], [
      [],
      0,
      2,
    ]);
  }
  domain.stranger.send(agents[0], signed(STRANGER, {}));
  domain.world.run(10);
  assert.equal(agents[0].drops.bad_auth, 1, "the old key is no longer taken");
});

Deno.test("replays from many addresses neither grow the list nor push a peer out", () => {
  const domain = new Domain();
  const [a] = [A, B].map((rloc) => domain.agent(rloc, { peers: { max_peers: 8 } }));
  domain.world.run(100);
  for (const index of range(100)) {
    domain.world.station(`198.18.0.${index + 1}`).send(a, signed(B, {}));
  }
  domain.world.run(100);
  assert.deepEqual([Object.keys(a.peers).length, a.peers[B]], [8, "recovering"]);
});
