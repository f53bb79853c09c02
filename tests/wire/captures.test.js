/** Captures of other implementations, as we read them and as tshark does. */

import assert from "node:assert/strict";
import { Key } from "../../src/wire/auth.ts";
import { concat, WireError } from "../../src/wire/bytes.ts";
import { decodeEcm } from "../../src/wire/ecm.ts";
import { Framer } from "../../src/wire/frame.ts";
import {
  decodeMapNotify,
  decodeMapRegister,
  encodeMapRegister,
  isSignedBy,
} from "../../src/wire/map-register.ts";
import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeReliable, encodeReliable } from "../../src/wire/reliable.ts";
import { toHex } from "../../src/wire/text.ts";
import { needs } from "../support/needs.js";
import { bytesOfField, readFields } from "../support/tshark.js";

const options = needs("captures", "tshark");
const capture = (name) => `${Deno.env.get("LISP_CAPTURES")}/${name}`;
const DECODERS = {
  2: decodeMapReply,
  3: decodeMapRegister,
  4: decodeMapNotify,
  8: (bytes) => decodeEcm(bytes).request,
};

const records = (message) => message.records ?? [];
const locators = (message) => records(message).flatMap((record) => record.locators.list());
const eids = (message, family, wrapped) =>
  records(message).map(({ eid }) => eid).filter((eid) =>
    eid.family === family && eid.wrapped === wrapped
  ).map(({ address }) => address);

/** For each tshark field, the same from our message. */
const FIELDS = {
  "lisp.nonce": (m) => [`0x${m.nonce.toString(16).padStart(16, "0")}`],
  "lisp.records": (m) => [(m.records ?? m.eids).length],
  "lisp.auth": (m) => m.auth ? [toHex(m.auth.mac)] : [],
  "lisp.keyid": (m) => m.auth ? [`0x${toHex(Uint8Array.of(m.auth.keyId, m.auth.algorithm))}`] : [],
  "lisp.mreg.flags.pmr": (m) => "proxyReply" in m ? [Number(m.proxyReply)] : [],
  "lisp.mreg.flags.wmn": (m) => "wantNotify" in m ? [Number(m.wantNotify)] : [],
  "lisp.xtrid": (m) => m.identity ? [toHex(m.identity.xtrId)] : [],
  "lisp.siteid": (m) => m.identity ? [m.identity.siteId.toString(16).padStart(16, "0")] : [],
  "lisp.mreq.itr_rloc_ipv4": (m) => m.itrRlocs ?? [],
  "lisp.mreq.record.prefix.ipv4": (m) => m.eids?.map(({ address }) => address) ?? [],
  "lisp.mreq.record.prefix.length": (m) => m.eids?.map(({ length }) => length) ?? [],
  "lisp.mapping.ttl": (m) => records(m).map(({ ttl }) => ttl),
  "lisp.mapping.act": (m) => records(m).map(({ action }) => action),
  "lisp.mapping.auth": (m) => records(m).map(({ authoritative }) => Number(authoritative)),
  "lisp.mapping.ver": (m) => records(m).map(({ version }) => version),
  "lisp.mapping.eid.masklen": (m) => records(m).map(({ eid }) => eid.length),
  "lisp.mapping.eid.ipv4": (m) => eids(m, 4, false),
  "lisp.mapping.eid.ipv6": (m) => eids(m, 6, false),
  "lisp.lcaf.iid": (m) =>
    records(m).filter(({ eid }) => eid.wrapped).map(({ eid }) => eid.instance),
  "lisp.lcaf.iid.ipv4": (m) => eids(m, 4, true),
  "lisp.lcaf.iid.ipv6": (m) => eids(m, 6, true),
  "lisp.loc.locator": (m) => locators(m).map(({ address }) => address),
  "lisp.loc.priority": (m) => locators(m).map(({ priority }) => priority),
  "lisp.loc.weight": (m) => locators(m).map(({ weight }) => weight),
  "lisp.loc.flags.local": (m) => locators(m).map(({ local }) => Number(local)),
  "lisp.loc.flags.reach": (m) => locators(m).map(({ reachable }) => Number(reachable)),
};

Deno.test(
  "every captured UDP message decodes to what tshark shows, or is malformed for both",
  options,
  () => {
    const seen = { decoded: 0, malformed: 0 };
    for (const { name } of Deno.readDirSync(capture(""))) {
      if (!name.endsWith(".pcap")) continue;
      const fields = ["udp.payload", "_ws.malformed", ...Object.keys(FIELDS)];
      for (const frame of readFields(capture(name), fields, "-Y", "udp && lisp")) {
        const bytes = bytesOfField(frame["udp.payload"][0]);
        const decode = () => DECODERS[bytes[0] >>> 4](bytes);
        if (frame["_ws.malformed"].length > 0) {
          assert.throws(decode, WireError);
          seen.malformed++;
          continue;
        }
        for (const [field, ours] of Object.entries(FIELDS)) {
          assert.deepEqual(
            ours(decode()).map(String),
            frame[field],
            `${name} ${field}`,
          );
        }
        seen.decoded++;
      }
    }
    assert.deepEqual(seen, { decoded: 31, malformed: 1 });
  },
);

Deno.test("Open Overlay Router's MACs verify with its key", options, () => {
  const frames = readFields(
    capture("oor-register-and-resolve.pcap"),
    ["udp.payload"],
    "-Y",
    "lisp.auth",
  );
  assert.equal(frames.length, 4);
  for (const bytes of frames.map((frame) => bytesOfField(frame["udp.payload"][0]))) {
    const verifies = (secret) =>
      isSignedBy(new Key(secret), bytes, DECODERS[bytes[0] >>> 4](bytes));
    assert.deepEqual(["secret", "Secret"].map(verifies), [true, false]);
  }
});

Deno.test("every captured TCP message decodes and re-encodes byte for byte", options, () => {
  const frames = readFields(
    capture("reliable-transport.pcap"),
    ["tcp.payload", "lisp-tcp.message.type"],
    "-Y",
    "lisp-tcp",
  );
  assert.equal(frames.length, 6);
  for (const frame of frames) {
    const bytes = bytesOfField(frame["tcp.payload"][0]);
    const [types, encoded] = [[], []];
    new Framer().push(bytes, (each) => {
      const message = decodeReliable(each);
      if (message.mapRegister) {
        message.mapRegister = encodeMapRegister(decodeMapRegister(message.mapRegister));
      }
      types.push(`${each.type}`);
      encoded.push(encodeReliable(each.id, message));
    });
    assert.deepEqual(types, frame["lisp-tcp.message.type"]);
    assert.deepEqual(encoded.reduce(concat), bytes);
  }
});
