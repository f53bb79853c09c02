/** Subscribing Map-Requests, from RFC 9437's figure 1 and from lispers.net. */

import assert from "node:assert/strict";
import { NO_ADDRESS } from "../../src/wire/afi.ts";
import { WireError } from "../../src/wire/bytes.ts";
import { decodeMapRequest, encodeMapRequest } from "../../src/wire/map-request.ts";
import { unsubscribes } from "../../src/wire/pubsub.ts";
import { eid, hex, ip, record } from "../support/messages.js";

const XTR_ID = "9a0a85eb0ac925711d0be6375d9ef284";
const identity = { xtrId: hex(XTR_ID), siteId: 5n };
const request = { nonce: 0x0102030405060708n, itrRlocs: [ip("192.0.2.12")], identity };

Deno.test("the I bit, each record's N bit, and the xTR-ID and Site-ID after all records", () => {
  const RECORD = "0000003c 01 18 0000 0000 0001 c6336400 01 64 ff 00 0001 0001 c0000214";
  for (
    const [text, fields] of [
      ["10100002 0102030405060708 0000 0001c000020c 00 20 00010a020002 80 18 00010a030000", {
        eids: [eid("10.2.0.2"), eid("10.3.0.0/24")],
        notify: [false, true],
      }],
      [`14100001 0102030405060708 0000 0001c000020c 80 20 00010a020002 ${RECORD}`, {
        eids: [eid("10.2.0.2")],
        notify: [true],
        piggyback: record("198.51.100.0/24", "192.0.2.20"),
      }],
      ["10100001 0102030405060708 0000 0000 80 20 00010a020002", {
        itrRlocs: [NO_ADDRESS],
        eids: [eid("10.2.0.2")],
        notify: [true],
      }],
    ]
  ) {
    const bytes = hex(`${text} ${XTR_ID} 0000000000000005`);
    assert.deepEqual(encodeMapRequest({ ...request, ...fields }), bytes);
    const read = decodeMapRequest(bytes);
    assert.deepEqual([read.notify, read.identity, unsubscribes(read)], [
      fields.notify,
      identity,
      "itrRlocs" in fields,
    ]);
  }
});

Deno.test("lispers.net's xTR-ID without a Site-ID is taken, and the I bit without either is not", () => {
  const body = "10100001 32cfc1101d0edfdf 0000 0001c000020c 8020 00010a020002";
  assert.deepEqual(decodeMapRequest(hex(`${body} ${XTR_ID}`)).identity, {
    ...identity,
    siteId: 0n,
  });
  for (const tail of ["", "9a0a85eb"]) {
    assert.throws(() => decodeMapRequest(hex(body + tail)), WireError);
  }
});
