/** A checkpoint with a revision is serialised only when that changes, so no change may miss it. */

import assert from "node:assert/strict";
import { replicatedStateOf } from "../../src/agent/state-transfer.ts";
import { encodeCheckpoint } from "../../src/session/hand-over/checkpoints.ts";
import { Feed } from "../../src/session/hand-over/feed.ts";
import { FrameReader, Kind } from "../../src/session/hand-over/format.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { dataPacket, entry, record } from "../support/messages.js";
import { MappingSystem } from "../support/registration.js";

const [SUBNET, NEXT_SUBNET, HOST] = ["10.1.0.0/16", "10.2.0.0/16", "10.1.0.7/32"];

/** Follows the checkpoint `name` of `machine` as a spare daemon does. */
function follow({ world }, { agent }, name) {
  const checkpoint = replicatedStateOf(agent).checkpoints.find((each) => each.name === name);
  const frames = new FrameReader();
  let [received, saves] = [undefined, 0];
  const write = (bytes) =>
    frames.push(bytes, ({ kind, body }) => {
      if (kind === Kind.checkpoint) received = new TextDecoder().decode(body);
    });
  const save = () => {
    saves++;
    return checkpoint.save();
  };
  const state = { tables: () => [], checkpoints: [{ ...checkpoint, save }] };
  new Feed(agent.host.clock, 0, { backlog: 0, write, abort() {} }, state, () => {});
  return {
    /** Asserts that `change` and the `time` after it change the state, and that the spare has it. */
    sends(what, change, time = 1000) {
      const before = received;
      change();
      world.run(time);
      assert.notEqual(received, before, what);
      assert.equal(received, encodeCheckpoint(checkpoint.save()), what);
    },
    rests() {
      const before = saves;
      world.run(2000);
      assert.equal(saves, before, "serialised without a change");
    },
  };
}

function withEtr(link = {}) {
  const system = new MappingSystem({ membership: true });
  const etr = system.realEtr([SUBNET], link);
  system.world.run(2000);
  return [system, etr];
}

const twoPrefixes = { database: [entry(SUBNET, ETR), entry(NEXT_SUBNET, ETR)] };

Deno.test("a spare is sent each change of the database", () => {
  const [system, etr] = withEtr();
  const spare = follow(system, etr, "database");
  spare.rests();
  spare.sends("a new prefix", () => etr.reload(twoPrefixes));
  spare.rests();
});

Deno.test("a spare is sent each change of the members", () => {
  const [system, etr] = withEtr({ membership: true });
  const other = system.world.station(OTHER_ETR);
  const register = (ttl) => system.register([record(NEXT_SUBNET, OTHER_ETR, ttl)], {}, other);
  const spare = follow(system, etr, "members");
  spare.rests();
  spare.sends("a member joins", () => register(60));
  spare.sends("a member leaves", () => register(0));
  spare.sends("the session is lost", () => system.server.kill().start(), 10_000);
  spare.rests();
  spare.sends("the grace ends", () => {}, 3 * MINUTE);
  spare.sends("the Map-Server is removed", () => etr.reload({ map_servers: [] }));
});

Deno.test("a spare is sent each change of the hosts that are away", () => {
  const [system, etr] = withEtr();
  const other = system.world.station(OTHER_ETR);
  const register = (ttl) => system.register([record(HOST, OTHER_ETR, ttl)], {}, other);
  const spare = follow(system, etr, "away");
  spare.sends("a host moves away", () => register(60));
  spare.rests();
  spare.sends("the host returns", () => register(0));
  spare.sends("the host moves again", () => register(60));
  spare.sends("the session is lost", () => system.server.kill(), 60_000);
});

Deno.test("a spare is sent each change of the correspondents and of their pending SMRs", () => {
  const system = new MappingSystem();
  const etr = system.realEtr([SUBNET], {}, { tun: { name: "lisp0" } });
  const other = system.world.station(OTHER_ETR);
  system.world.run(2000);
  const spare = follow(system, etr, "correspondents");
  const send = () => system.world.station(XTR).tunnel(etr, dataPacket("10.1.0.1"));
  spare.sends("a router sends a packet", send);
  spare.rests();
  spare.sends("a mapping changes", () => etr.reload(twoPrefixes));
  spare.sends("the second round ends", () => {}, 4000);
  spare.sends(
    "a host moves away",
    () => system.register([record(HOST, OTHER_ETR)], {}, other),
    210,
  );
  spare.sends("its only round ends", () => {}, 500);
});

Deno.test("a spare is sent each change of the register nonces and of the site keys", () => {
  const system = new MappingSystem({}, { replay_protection: true });
  const nonces = follow(system, system.server, "register-nonces");
  for (const nonce of [5n, 6n]) {
    nonces.sends(`nonce ${nonce}`, () => system.register([record(SUBNET, ETR)], { nonce }));
  }
  nonces.rests();
  const keys = follow(system, system.server, "site-keys");
  keys.sends("a new key", () => system.reconfigure({}, { key: "another key" }));
  keys.rests();
});
