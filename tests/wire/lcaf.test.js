/** Locators in an LCAF: literal bytes, what tshark finds in them, and damaged ones. */

import assert from "node:assert/strict";
import { readLocator } from "../../src/wire/lcaf.ts";
import { nextLocator } from "../../src/wire/locators.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { addressesOf } from "../../src/wire/route.ts";
import { toHex } from "../../src/wire/text.ts";
import { CONTROL_PORT } from "../../src/wire/types.ts";
import { A, ETR, SERVER } from "../support/domain.js";
import * as form from "../support/lcaf.js";
import { hex, ip, range } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { dissect, udpFrame } from "../support/tshark.js";

const { L, P, S, addressOf, lcaf, wrapped } = form;
const RTR = "192.0.2.40";
const read = (text) => readLocator(addressOf(text));
const ALL = [...Object.values(form.wrappings(ETR)), ...Object.values(form.unserved(ETR))];

Deno.test("a named locator, as lispers.net sends it", () => {
  const { kind, rlocs, names } = read("4003 00000100000b 0001c0000214 0011766d00");
  assert.deepEqual([kind, `${rlocs}`, names], ["direct", "192.0.2.20", ["vm"]]);
});

Deno.test("the bits of a path (section 4.6), with every reserved bit set", () => {
  const { hops } = read(`4003 ffff 0aff 0024
    fffc 4003 0000 0200 000a 00000007 0001 0a000001
    fffa 0001 c0000228
    fff9 0001 c0000214`);
  assert.deepEqual(
    hops.map(({ lookup, addresses, probe, strict }) => [`${lookup ?? addresses}`, probe, strict]),
    [["[7]10.0.0.1/32", false, false], [RTR, true, false], [ETR, false, true]],
  );
});

Deno.test("a set is stepped through whatever its locators are", () => {
  const { bytes, count } = wrapped("10.0.0.0/8", [...ALL, ETR, "::1"]).locators;
  assert.equal(range(count).reduce((at) => nextLocator(bytes, at), 0), bytes.length);
});

Deno.test("no cut and no changed byte makes the reader throw, or invent an address", () => {
  for (const whole of ALL.map(hex).filter((bytes) => bytes[1] === 3 && bytes.length < 200)) {
    for (let at = 8; at < whole.length; at++) {
      const { rlocs } = read(lcaf(whole[4], toHex(whole.subarray(8, at))));
      assert.ok(rlocs.every((each) => toHex(whole).includes(form.afi(`${each}`))));
      for (const value of [0, 1, 2, 17, 255]) read(toHex(whole.with(at, value)));
    }
  }
  assert.match(read(form.nested(1000, ETR)).obstacle, /nested/);
  for (const type of [10, 13]) {
    const entry = (index) =>
      `${type === 10 ? "" : "0000"}0000${form.afi(`10.0.${index >> 8}.${index & 255}`)}`;
    assert.match(read(lcaf(type, ...range(5000, entry))).obstacle, /more than 128 fields/);
  }
});

Deno.test("tshark finds the same addresses and bits", needs("tshark"), () => {
  const all = form.wrappings(ETR);
  const cases = [
    [all["AFI list with a name"], "lisp.lcaf.afi_list.ipv4"],
    [all["compatibility mode"], "lisp.lcaf.afi_list.ipv4"],
    [all["instance ID"], "lisp.lcaf.iid.ipv4"],
    [all["AS number"], "lisp.lcaf.asn.ipv4"],
    [all["geo-coordinates"], "lisp.lcaf.geo.ipv4"],
    [all["nonce locator"], "lisp.lcaf.nonce_loc.ipv4"],
    [all["key/value pair"], "lisp.lcaf.kv_key.ipv4"],
    [form.replication(RTR, [ETR, 1]), "lisp.lcaf.rle_entry.ipv4"],
    [form.path([RTR, P], [ETR, S]), "lisp.lcaf.elp_hop.ipv4"],
    [form.nat(ETR, RTR), "lisp.lcaf.natt.rloc.ipv4"],
    [form.path([RTR, L], [A, P], [ETR, S]), "lisp.lcaf.elp_hop.ipv4"],
  ];
  const bits = [
    "lisp.lcaf.elp_hop.flags.local",
    "lisp.lcaf.elp_hop.flags.probe",
    "lisp.lcaf_elp_hop.flags.strict",
  ];
  const ends = { from: ip(SERVER), to: ip(A), fromPort: CONTROL_PORT, port: CONTROL_PORT };
  const frames = dissect(
    cases.map(([locator]) => {
      const bytes = encodeMapReply({ nonce: 1n, records: [wrapped("10.0.0.0/8", locator)] });
      return udpFrame({ ...ends, bytes });
    }),
    [...new Set(cases.map(([, field]) => field)), ...bits],
  );
  const [flagged, nat] = [frames.pop(), frames.pop()];
  frames.forEach((frame, index) => {
    const [locator, field] = cases[index];
    assert.deepEqual(addressesOf(read(locator).hops).map(String), frame[field], field);
  });
  const [global, _server, _private, rtr] = nat["lisp.lcaf.natt.rloc.ipv4"];
  assert.deepEqual(addressesOf(read(cases.at(-2)[0]).hops).map(String), [rtr, global]);
  assert.deepEqual(
    read(cases.at(-1)[0]).hops.map(({ lookup, probe, strict }) => [!!lookup, probe, strict]),
    range(3, (hop) => bits.map((bit) => /^(1|true)$/i.test(flagged[bit][hop]))),
  );
});
