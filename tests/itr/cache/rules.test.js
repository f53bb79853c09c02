/** The table of cases for whose word wins in the map-cache. */

import assert from "node:assert/strict";
import {
  concernsXtrs,
  judgeAnswer,
  judgePublication,
  judgeRecord,
  judgeWithdrawal,
  minimumMaskLength,
} from "../../../src/itr/cache/rules.ts";
import { Origin, State, stateAfter } from "../../../src/itr/cache/states.ts";

const [NOW, HOUR] = [1_000_000, 3_600_000];

/** A /24 that the mapping system has confirmed for an hour, and that packets use. */
const ENTRY = {
  length: 24,
  state: State.confirmed,
  origin: Origin["map-reply"],
  learnedAt: NOW - 1000,
  expires: NOW + HOUR,
  positive: true,
  usable: true,
  used: true,
  everConfirmed: true,
  placeholder: false,
  longLived: true,
};
const copy = { state: State.unconfirmed, origin: Origin.peer, everConfirmed: false, used: false };
const stale = { expires: NOW - 1, usable: false };
const negative = { positive: false, longLived: false };
const placeholder = { placeholder: true, longLived: false };

function cases(judge, defaults, rows) {
  for (const [what, entry, facts, decision] of rows) {
    Deno.test(`${judge.name}: ${what}`, () =>
      assert.equal(judge(entry && { ...ENTRY, ...entry }, { ...defaults, ...facts }), decision));
  }
}

const unregistered = { length: 16, ttl: 1, noMapping: true, unregistered: true };
const ANSWER = {
  length: 24,
  askedLength: 32,
  agrees: false,
  ttl: 1440,
  noMapping: false,
  unregistered: false,
  solicited: false,
  checked: false,
};

cases(judgeAnswer, ANSWER, [
  ["new locators for the same prefix are taken", {}, {}, "accept"],
  ["a more-specific is taken inside a mapping", {}, { length: 28 }, "accept"],
  ["a copy that lacked the more-specific goes", copy, { length: 28 }, "evict-covering"],
  ["but not if that routes the same", copy, { length: 28, agrees: true }, "accept"],
  ["a solicited prefix of which only a part is left goes", {}, {
    length: 28,
    askedLength: 24,
    solicited: true,
  }, "withdraw-covering"],
  ["a covering prefix with other locators starts a check", {}, { length: 16 }, "check"],
  ["so does a restarted Map-Server's negative answer", {}, unregistered, "check"],
  ["so does such an answer for a part", {}, { ...unregistered, length: 28 }, "check"],
  ["so do other locators for a minute", {}, { ttl: 1 }, "check"],
  [
    "an entry that has failed its check has lapsed",
    {},
    { ...unregistered, checked: true },
    "lapsed",
  ],
  [
    "after an SMR, any answer ends the entry",
    {},
    { ...unregistered, solicited: true },
    "withdrawn",
  ],
  ["a TTL of 0 needs no check", {}, { length: 16, ttl: 0 }, "lapsed"],
  ["nor does a negative entry", negative, { length: 16 }, "lapsed"],
  ["an expired entry just goes for a minute's answer", stale, unregistered, "expired"],
  ["an expired entry is corrected by a definite answer", stale, { length: 16 }, "lapsed"],
  [
    "a covering prefix that routes the same takes the entry in",
    {},
    { length: 16, agrees: true },
    "fold",
  ],
  ["but not for a minute", {}, { length: 16, agrees: true, ttl: 1 }, "keep-unconfirmed"],
  ["which leaves a copy as it is", copy, { length: 16, agrees: true, ttl: 1 }, "keep"],
  ["a placeholder is renewed by the same answer", { ...placeholder, ...negative }, {
    ...unregistered,
    agrees: true,
  }, "accept"],
  ["but not by a long negative one", { ...placeholder, ...negative }, {
    agrees: true,
    noMapping: true,
    ttl: 15,
  }, "keep"],
  ["a negative placeholder ends when a part registers", { ...placeholder, ...negative }, {
    length: 28,
  }, "end-placeholder"],
  ["a covering mapping stays for the other EIDs", placeholder, { length: 28 }, "accept"],
  ["a placeholder ends with its own prefix's mapping", placeholder, {}, "end-placeholder"],
]);

const bulk = { origin: Origin["resolver-bulk"], current: false };
const peer = { origin: Origin.peer, authoritative: false, current: false };
const snapshot = { ...peer, origin: Origin.snapshot };
const RECORD = {
  origin: Origin["map-reply"],
  authoritative: true,
  current: true,
  same: true,
  agrees: false,
  positive: true,
  shortTtl: false,
  expires: NOW + 2 * HOUR,
  now: NOW,
  openedAt: NOW,
};
const minute = { shortTtl: true, expires: NOW + 60_000 };

cases(judgeRecord, RECORD, [
  ["a Map-Reply replaces anything", {}, {}, "store"],
  [
    "the same mapping for a minute shortens nothing",
    {},
    { ...minute, agrees: true },
    "may-have-changed",
  ],
  [
    "and invalidates only once",
    { state: State.unconfirmed },
    { ...minute, agrees: true },
    "ignore",
  ],
  [
    "after an SMR it does shorten",
    { state: State.solicited },
    { ...minute, agrees: true },
    "store",
  ],
  ["a followed change replaces the entry", {}, { ...bulk, current: true }, "store"],
  ["a followed change for a minute only makes the agent ask", {}, {
    ...bulk,
    ...minute,
    current: true,
  }, "may-have-changed"],
  ["a bulk copy replaces an older reply", {}, bulk, "store"],
  ["but not a reply from after its start", {}, { ...bulk, openedAt: NOW - 2000 }, "ignore"],
  ["nor a confirmed entry that it agrees with", {}, { ...bulk, agrees: true }, "ignore"],
  [
    "a peer does not replace the mapping system's word",
    {},
    { ...peer, current: true },
    "peer-conflict",
  ],
  ["a peer that agrees extends the entry", {}, { ...peer, agrees: true }, "extend"],
  ["but never shortens it", {}, { ...peer, ...minute, agrees: true }, "ignore"],
  ["a peer's news replaces a copy", copy, { ...peer, current: true }, "store"],
  ["two copies that differ are for the mapping system to settle", copy, peer, "peer-conflict"],
  ["a peer replaces what has expired", stale, peer, "store"],
  ["and what came from a snapshot", { ...copy, origin: Origin.snapshot }, peer, "store"],
  ["an expired record replaces no live entry", copy, { ...peer, expires: NOW }, "ignore"],
  ["but it replaces one that expired sooner", stale, { ...peer, expires: NOW }, "store"],
  ["a snapshot replaces nothing that was learned since", copy, snapshot, "ignore"],
  [
    "but its own entries, if the clock was wrong",
    { ...copy, origin: Origin.snapshot },
    snapshot,
    "store",
  ],
  ["a snapshot adds no more-specific to a reply", {}, { ...snapshot, same: false }, "ignore"],
]);

const fromPeer = { authoritative: false };

cases(judgeWithdrawal, { authoritative: true, lapsed: false, restartGrace: false, outage: false }, [
  ["the mapping system's withdrawal is believed", {}, {}, "remove"],
  ["a mapping that has only lapsed is checked", {}, { lapsed: true }, "check"],
  ["a placeholder is not withdrawn", placeholder, {}, "ignore"],
  ["a peer's withdrawal of a confirmed mapping acts as an SMR", {}, fromPeer, "smr"],
  ["in an outage the ETR is asked", {}, { ...fromPeer, outage: true }, "check"],
  ["so it is for a copy", copy, fromPeer, "check"],
  ["after a restart, a peer's withdrawal only makes the agent ask", {}, {
    ...fromPeer,
    restartGrace: true,
  }, "peer-conflict"],
  [
    "so does a mapping that has lapsed at a peer",
    copy,
    { ...fromPeer, lapsed: true },
    "peer-conflict",
  ],
]);

const PUBLICATION = {
  believed: true,
  withdraws: false,
  lapsed: false,
  same: true,
  agrees: false,
  held: true,
};
const lapsed = { withdraws: true, lapsed: true };
const disputed = { state: State.disputed };

cases(judgePublication, PUBLICATION, [
  ["a move is believed", {}, {}, "store"],
  ["so is a withdrawal", {}, { withdraws: true }, "store"],
  ["what only an xTR holds is stored", undefined, { same: false }, "store"],
  ["what nobody holds is of no interest", undefined, { same: false, held: false }, "ignore"],
  ["an earlier process's publication is only a hint", {}, { believed: false }, "ask"],
  ["a mapping that has lapsed is asked for", {}, lapsed, "ask"],
  ["so is one that was cached in parts", undefined, { withdraws: true, same: false }, "ask"],
  ["a covering mapping may stand in for a disputed one", disputed, {}, "ask"],
  ["a disputed mapping that is back is believed", disputed, { agrees: true }, "store"],
]);

cases(concernsXtrs, { ...PUBLICATION, believed: false }, [
  ["an earlier process may have given out what is unknown", undefined, { held: false }, true],
  ["or what is only a copy", copy, {}, true],
  ["what this process has confirmed is compared when it is learned", {}, {}, false],
  ["so is what an xTR is known to hold", undefined, {}, false],
  ["and a publication for this process", copy, { believed: true }, false],
  ["an xTR keeps a mapping that has only lapsed", undefined, { ...lapsed, held: false }, false],
]);

cases(minimumMaskLength, { definite: false, length: 16, fromBackup: false }, [
  ["against a covering mapping, the ETR must have as much", {}, {}, 16],
  ["against a definite answer, it must have the very prefix", {}, { definite: true }, 24],
  ["so must the ETR of a part of a covering record", { longLived: false }, {}, 24],
  ["against a negative answer, any prefix will do", {}, { length: undefined }, 0],
  ["against a backup resolver, any prefix will do", {}, { fromBackup: true }, 0],
]);

Deno.test("no invalidation confirms an entry, and only a lapse ends an SMR", () => {
  for (const state of Object.values(State)) {
    for (const cause of ["may-have-changed", "peer-conflict", "no-longer-listed", "smr"]) {
      assert.ok(
        stateAfter(state, cause) >= Math.max(state, State.unconfirmed),
        `${state} ${cause}`,
      );
    }
    assert.equal(
      stateAfter(state, "smr-lapsed"),
      state === State.solicited ? State.unconfirmed : state,
    );
  }
});
