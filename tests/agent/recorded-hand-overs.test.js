/**
 * Hand-overs that commit 1577628 has sent. Between them they have every table, every field of every
 * checkpoint apart from "lost-rlocs", and every state, origin and mark of a cache entry.
 */

import assert from "node:assert/strict";
import { Mark, Origin, State } from "../../src/itr/cache/states.ts";
import { FrameReader, Kind } from "../../src/session/hand-over/format.ts";
import { feedOf, inherit } from "../support/hand-over.js";
import { Machine } from "../support/machine.js";
import { eid } from "../support/messages.js";
import { World } from "../support/world.js";

const RECORDINGS = Deno.readTextFileSync(
  new URL("../fixtures/hand-overs-1577628.jsonl", import.meta.url),
)
  .trim().split("\n").map((line) => JSON.parse(line));

/** By the names that the recordings use. */
const MARKS = {
  "used": Mark.used,
  "established": Mark.everConfirmed,
  "interim": Mark.placeholder,
  "vouched": Mark.verified,
  "part": Mark.part,
};

/** What a successor changes as it starts. */
const CHANGED = {
  "table cache of recording 1": "it does not hand on the slots that were free",
  "table cache of recording 21": "it does not hand on the slots that were free",
  "correspondents of recording 6": "it joins the SMRs for one prefix",
  "register-nonces of recording 10": "it keeps nonces by key, not by site",
  "away of recording 17": "it has no session yet that would renew the entry",
  "readiness of recording 19": "it has become ready",
};

/** The JSON of each checkpoint, and the bytes of each table. */
function contentOf(pieces) {
  const [checkpoints, tables, frames] = [{}, [], new FrameReader()];
  for (const piece of pieces) {
    frames.push(piece, ({ kind, name, body }) => {
      if (kind === Kind.checkpoint) checkpoints[name] = JSON.parse(new TextDecoder().decode(body));
      if (kind === Kind.rows) tables.push([`table ${name}`, body.toHex()]);
    });
  }
  return { checkpoints, tables };
}

/** An agent that has taken over at the time of the recording. */
function successorOf({ now, config, stream }) {
  const world = new World();
  world.clock.time = now;
  return new Machine(world, config).boot((agent) =>
    inherit(agent, [Uint8Array.fromBase64(stream)]).start()
  );
}

Deno.test("each cache entry of a recorded hand-over keeps its state, its origin and its marks", () => {
  for (const recording of RECORDINGS) {
    const { cache } = successorOf(recording).agent;
    assert.equal(cache.size, recording.entries.length);
    for (const [prefix, state, origin, marks] of recording.entries) {
      const slot = cache.table.find(eid(prefix));
      assert.deepEqual(
        [
          cache.storedStateOf(slot),
          cache.originOf(slot),
          Object.keys(MARKS).filter((name) => cache.hasMark(slot, MARKS[name])),
        ],
        [State[state], Origin[origin], marks],
        prefix,
      );
    }
  }
});

/** The checkpoints that have gained a field, from their recorded form. */
const MIGRATED = {
  shelf: (saved) =>
    saved.map(({ wasAway, ...rest }) => ({ ...rest, state: wasAway ? "etrs-away" : "withdrawn" })),
};

Deno.test("a successor hands on each checkpoint and table as it was recorded", () => {
  RECORDINGS.forEach((recording, index) => {
    const machine = successorOf(recording);
    assert.deepEqual(machine.logged("internal_error"), []);
    const recorded = contentOf([Uint8Array.fromBase64(recording.stream)]);
    const { checkpoints, tables } = contentOf(feedOf(machine.agent, true));
    const sent = { ...checkpoints, ...Object.fromEntries(tables) };
    for (const [name, saved] of [...Object.entries(recorded.checkpoints), ...recorded.tables]) {
      const where = `${name} of recording ${index + 1}`;
      if (where in CHANGED) assert.notDeepEqual(sent[name], saved, `${where}: ${CHANGED[where]}`);
      else assert.deepEqual(sent[name], MIGRATED[name]?.(saved) ?? saved, where);
    }
  });
});
