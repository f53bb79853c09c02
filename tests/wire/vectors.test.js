/** Bytes written out from the figures of the specifications, checked in both directions. */

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { Opaque } from "../../src/wire/afi.ts";
import { Algorithm, Key } from "../../src/wire/auth.ts";
import { concat, WireError } from "../../src/wire/bytes.ts";
import {
  decapsulatedTos,
  instanceAt,
  NO_NONCE,
  nonceAt,
  putDataHeader,
} from "../../src/wire/data-header.ts";
import { Framer } from "../../src/wire/frame.ts";
import { BulkFramer, encodeBulk } from "../../src/wire/map-bulk.ts";
import {
  decodeMapNotify,
  decodeMapRegister,
  encodeMapNotify,
  encodeMapRegister,
  isSignedBy,
} from "../../src/wire/map-register.ts";
import { decodeMapReply, encodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeMapRequest, encodeMapRequest } from "../../src/wire/map-request.ts";
import { decodeMapSolicit, encodeMapSolicit } from "../../src/wire/map-solicit.ts";
import { decodeReliable, encodeReliable, wrapped } from "../../src/wire/reliable.ts";
import { unpacked } from "../support/bulk.js";
import { eid, hex, ip, record, summary, utf8 } from "../support/messages.js";
import { fc, holds } from "../support/property.js";

const NONCE = 0x0102030405060708n;
const RECORD = "0000003c 01 18 0000 0000 0001 c6336400  01 64 ff 00 0001 0001 c0000214";
const aRecord = record("198.51.100.0/24", "192.0.2.20");
const mapped = (address) => `00000000 00000000 0000ffff ${address}`;

function framesOf(bytes) {
  const frames = [];
  new Framer().push(bytes, (frame) => frames.push(frame));
  return frames;
}

function bulkOf(bytes) {
  const messages = [];
  new BulkFramer(14, 1000).push(bytes, (message) => messages.push(unpacked(message)));
  return messages;
}

Deno.test("the data header holds a nonce and an instance ID", () => {
  for (
    const [instance, nonce, text] of [[0, NO_NONCE, "00000000 00000000"], [
      0xabcdef,
      0x123456,
      "88123456 abcdef00",
    ]]
  ) {
    const bytes = new Uint8Array(8).fill(255);
    putDataHeader(bytes, 0, instance, nonce);
    assert.deepEqual(bytes, hex(text));
    assert.deepEqual([instanceAt(bytes, 0), nonceAt(bytes, 0)], [instance, nonce]);
  }
  assert.equal(instanceAt(hex("40000000 ffffffff"), 0), 0, "Locator-Status-Bits are no instance");
});

Deno.test("decapsulation combines ECN as RFC 6040 does", () => {
  const table = [0, 1, 2, 3].map((inner) =>
    [0, 1, 2, 3].map((outer) => decapsulatedTos(inner, outer))
  );
  assert.deepEqual(table, [[0, 0, 0, -1], [1, 1, 1, 3], [2, 1, 2, 3], [3, 3, 3, 3]]);
});

Deno.test("a Map-Request holds many records, of both families and any instance", () => {
  const bytes = hex(
    `10400103 0102030405060708 0000 0001 c000020b 0002 20010db8000000000000000000000011
    00 20 0001 c6336401   00 20 0002 20010db8000000000000000000000000
    00 08 4003 0000 02 20 000a 00000007 0001 0a000000`,
  );
  const eids = ["198.51.100.1/32", "2001:db8::/32", "[7]10.0.0.0/8"];
  const itrRlocs = [ip("192.0.2.11"), ip("2001:db8::11")];
  assert.deepEqual(
    encodeMapRequest({ nonce: NONCE, itrRlocs, eids: eids.map(eid), smrInvoked: true }),
    bytes,
  );
  const request = decodeMapRequest(bytes);
  assert.deepEqual([request.eids.map(String), request.itrRlocs, request.smrInvoked], [
    eids,
    itrRlocs,
    true,
  ]);
});

Deno.test("a piggybacked record is read after the first or the last EID, and never sent ambiguously", () => {
  const [head, first, second] = [
    "14000002 0102030405060708 0000 0001 c000020b",
    "0020 0001 0a000001",
    "0020 0001 0a000002",
  ];
  for (const text of [head + first + RECORD + second, head + first + second + RECORD]) {
    const request = decodeMapRequest(hex(text));
    assert.deepEqual(request.eids.map(String), ["10.0.0.1/32", "10.0.0.2/32"]);
    assert.equal(summary(request.piggyback), "198.51.100.0/24 192.0.2.20");
    assert.throws(() => encodeMapRequest(request), RangeError);
  }
});

Deno.test("a Map-Reply has the M bit after P, E and S", () => {
  const bytes = hex(`21000001 0102030405060708 ${RECORD}`);
  assert.deepEqual(encodeMapReply({ nonce: NONCE, records: [aRecord], more: true }), bytes);
  assert.deepEqual(decodeMapReply(bytes), {
    nonce: NONCE,
    records: [aRecord],
    more: true,
    probe: false,
    echoNonce: false,
    security: false,
  });
});

Deno.test("other AFIs and LCAFs pass through byte for byte", () => {
  const bytes = hex(`20000002 0102030405060708
    0000003c 01 30 0000 0000 4005 0200000000aa   01 64 ff 00 0001 4003 0000 0a 00 0008 0000 0001 c0000214
    0000003c 00 00 2000 0000 0011 6100`);
  const reply = decodeMapReply(bytes);
  assert.ok(reply.records.every((each) => each.eid instanceof Opaque));
  assert.deepEqual(encodeMapReply(reply), bytes);
  assert.throws(
    () => decodeMapReply(hex("20000001 0102030405060708 0000003c 00 00 0000 0000 1234 00")),
    { fault: "unknown_afi" },
  );
});

Deno.test("the r bit and the xTR-ID flag lie where routers put them", () => {
  const identity = { xtrId: new Uint8Array(16).fill(1), siteId: 2n };
  const message = {
    nonce: NONCE,
    auth: new Key("k", 3, Algorithm.sha1).blank(),
    records: [aRecord],
    identity,
    reliable: true,
  };
  const rest = `0102030405060708 03 01 0014 ${"00".repeat(20)} ${RECORD} ${
    "01".repeat(16)
  } 0000000000000002`;
  assert.deepEqual(
    encodeMapRegister({ ...message, proxyReply: true, wantNotify: true }),
    hex(`3a002101 ${rest}`),
  );
  assert.deepEqual(encodeMapNotify(message), hex(`48000101 ${rest}`));
  for (
    const decoded of [
      decodeMapRegister(hex(`3a002101 ${rest}`)),
      decodeMapNotify(hex(`48000101 ${rest}`)),
    ]
  ) {
    assert.deepEqual([decoded.identity, decoded.reliable], [identity, true]);
  }
});

Deno.test("a MAC is taken whole or truncated, with or without the xTR-ID, and only if it is right", () => {
  const tail = hex("01".repeat(24));
  for (
    const [algorithm, hash, size, valid] of [
      [1, "sha1", 20, true],
      [1, "sha1", 12, true],
      [2, "sha256", 32, true],
      [2, "sha256", 16, true],
      [2, "sha256", 4, false],
      [1, "sha1", 0, false],
    ]
  ) {
    for (const coversTail of [true, false]) {
      const body = hex(
        `32000001 0102030405060708 000${algorithm} 00${size.toString(16).padStart(2, "0")} ${
          "00".repeat(size)
        } ${RECORD}`,
      );
      const bytes = concat(body, tail);
      bytes.set(
        createHmac(hash, "secret").update(coversTail ? bytes : body).digest().subarray(0, size),
        16,
      );
      const verifies = (key) => isSignedBy(key, bytes, decodeMapRegister(bytes));
      assert.deepEqual([new Key("secret"), new Key("other"), new Key("secret", 1)].map(verifies), [
        valid,
        false,
        false,
      ]);
    }
  }
});

Deno.test("a key that is used again and again gives the MACs of Node's library", () => {
  for (const secret of ["", "k", "ü".repeat(32), "a longer key than a block ".repeat(3)]) {
    const key = new Key(secret);
    for (let length = 0; length < 300; length++) {
      const message = new Uint8Array(length).map((_, index) => index * length);
      for (const [hash, algorithm] of Object.entries(Algorithm)) {
        const expected = createHmac(hash, secret).update(message).digest("hex");
        assert.equal(key.mac(algorithm, message).toHex(), expected);
      }
    }
  }
});

Deno.test("Map-Solicit has the draft's layout, as type 13 and as sub-type 1026", () => {
  const auth = new Key("k").blank();
  const sync = { address: ip("192.0.2.11"), port: 4342, protocol: 6 };
  const middle = `0102030405060708 0002 0020 ${"00".repeat(32)}`;
  const peers = [ip("192.0.2.12"), ip("2001:db8::1")];
  const list = `${mapped("c000020b")} 10f6 06 02 ${
    mapped("c000020c")
  } 20010db8000000000000000000000001`;
  for (
    const [fields, text] of [
      [
        { type: 13, reply: false, ready: false, sync, peers: [] },
        `d4000000 ${middle} ${mapped("c000020b")} 10f6 06 00`,
      ],
      [
        { type: 13, reply: false, ready: true, sync: undefined, peers: [] },
        `d2000000 ${middle} ${"00".repeat(20)}`,
      ],
      [{ type: 13, reply: true, ready: true, sync, peers }, `de000000 ${middle} ${list}`],
      [{ type: 15, reply: true, ready: true, sync, peers }, `f402e000 ${middle} ${list}`],
    ]
  ) {
    const message = { ...fields, nonce: NONCE, auth };
    assert.deepEqual(encodeMapSolicit(message), hex(text));
    assert.deepEqual(decodeMapSolicit(hex(text)), message);
  }
  assert.equal(
    decodeMapSolicit(hex(`d0000000 ${middle} ${mapped("c000020b")} 10f6 06 00`)).sync,
    undefined,
  );
});

Deno.test("Map-Bulk has the draft's layout, and its reserved bits are ignored", () => {
  const request = { reply: false, id: 9, filters: [utf8("0"), utf8("AS1")] };
  const reply = {
    reply: true,
    id: 9,
    more: true,
    result: 2,
    filters: [{ code: 3, filter: utf8("AS1") }],
    records: [aRecord],
  };
  for (
    const [message, first, dirty, rest] of [
      [
        request,
        "e0000002",
        "e7ffff02",
        "00000009 01 30 03 415331",
      ],
      [reply, "ec010201", "ed010201", `00000009 03 03 415331 ${RECORD}`],
      [{ ...reply, exact: true }, "ee010201", "ef010201", `00000009 03 03 415331 ${RECORD}`],
    ]
  ) {
    assert.deepEqual(encodeBulk(14, message), hex(first + rest));
    assert.deepEqual(bulkOf(hex(first + rest + dirty + rest)), [message, message]);
  }
  assert.throws(() => bulkOf(hex("10000000 00000009")), WireError);
});

Deno.test("reliable-transport and membership messages have the drafts' layout", () => {
  const group = { afi: 1, instance: 7 };
  const lcaf = "4003 0000 02 20 000a 00000007 0001 0a000000";
  const prefix = wrapped(eid("[7]10.0.0.0/8"));
  const identity = { xtrId: new Uint8Array(16), siteId: 5n };
  const member = { group, siteId: 5n, rloc: ip("192.0.2.20") };
  for (
    const [typeAndLength, data, message] of [
      ["0010 0019", "01 000000 0063 000d 00000004 aa", {
        kind: "error",
        code: 1,
        offending: { type: 99, length: 13, id: 4 },
        data: hex("aa"),
      }],
      ["0012 001f", `08 ${lcaf}`, { kind: "ack", eid: prefix }],
      ["0013 0022", `03 0000 08 ${lcaf}`, { kind: "rejection", reason: 3, eid: prefix }],
      ["0014 000f", "00 8000", { kind: "refresh", scope: 0, rejectedOnly: true }],
      ["0014 001e", "01 0000 00 4003 0000 02 20 0006 00000007 0000", {
        kind: "refresh",
        scope: 1,
        rejectedOnly: false,
        prefix: eid("[7]0.0.0.0/0"),
      }],
      ["0014 0022", `03 0000 08 ${lcaf}`, {
        kind: "refresh",
        scope: 3,
        rejectedOnly: false,
        prefix,
      }],
      ["0015 0040", `${"00".repeat(23)}05 ${RECORD}`, {
        kind: "notification",
        identity,
        record: aRecord,
      }],
      ["0016 0012", "0001 00000007", { kind: "subscribe", group }],
      ["0017 0016", "0001 00000007 00000004", { kind: "subscribeAck", group, requestId: 4 }],
      ["0018 0017", "0001 00000007 00000004 03", {
        kind: "subscribeNack",
        group,
        requestId: 4,
        code: 3,
      }],
      ["0019 0012", "0001 00000007", { kind: "unsubscribe", group }],
      ["001a 0020", "0001 00000007 0000000000000005 0001 c0000214", {
        kind: "memberAdd",
        ...member,
      }],
      ["001b 0020", "0001 00000007 0000000000000005 0001 c0000214", {
        kind: "memberDelete",
        ...member,
      }],
      ["001c 0012", "0001 00000007", { kind: "membersRequest", group }],
      ["001d 0016", "0001 00000007 00000004", { kind: "membersBegin", group, requestId: 4 }],
      ["001e 0016", "0001 00000007 00000004", { kind: "membersEnd", group, requestId: 4 }],
    ]
  ) {
    const bytes = hex(`${typeAndLength} 00000009 ${data} 9facade9`);
    assert.deepEqual(encodeReliable(9, message), bytes, message.kind);
    assert.deepEqual(framesOf(bytes).map(decodeReliable), [message]);
  }
});

Deno.test("a frame has length 8, or 12 and more, and ends in the marker", () => {
  assert.deepEqual(framesOf(hex("0063 0008 9facade9")).map(({ type, id }) => [type, id]), [[
    99,
    0,
  ]]);
  for (
    const text of ["0063 0000 9facade9", "0063 000b 000000 9facade9", "0063 000c 00000001 9facade8"]
  ) {
    assert.throws(() => framesOf(hex(text)), WireError);
  }
});

Deno.test("both framings survive any segmentation", async () => {
  const reply = {
    reply: true,
    id: 9,
    more: true,
    result: 0,
    filters: [],
    records: [aRecord, aRecord],
  };
  const streams = [
    [
      () => new BulkFramer(14, 1000),
      [reply, { reply: false, id: 1, filters: [utf8("paris")] }, reply].map((each) =>
        encodeBulk(14, each)
      ),
    ],
    [() => new Framer(), [
      encodeReliable(1, { kind: "ack", eid: aRecord.eid }),
      hex("0063 0008 9facade9"),
      encodeReliable(2, { kind: "ack", eid: eid("::/0") }),
    ]],
  ];
  await holds(
    [fc.constantFrom(...streams), fc.array(fc.integer({ min: 1, max: 20 }), { minLength: 1 })],
    ([framer, parts], sizes) => {
      const bytes = parts.reduce(concat);
      const [whole, cut] = [[], []];
      framer().push(bytes, (message) => whole.push(unpacked(message)));
      const reader = framer();
      for (let at = 0, i = 0; at < bytes.length; i++) {
        const chunk = bytes.slice(at, at += sizes[i % sizes.length]);
        reader.push(chunk, (message) => cut.push(unpacked(message)));
        chunk.fill(0xee);
      }
      assert.equal(whole.length, 3);
      assert.deepEqual(cut, whole);
    },
  );
});
