/** Short ways to build and read packets and messages. */

import { Buffer } from "node:buffer";
import { Address, int32At } from "../../src/wire/address.ts";
import { concat, Writer } from "../../src/wire/bytes.ts";
import {
  DATA_HEADER,
  isPeerProbe,
  isTunnelProbe,
  NO_NONCE,
  putDataHeader,
} from "../../src/wire/data-header.ts";
import { encodeEcm } from "../../src/wire/ecm.ts";
import { buildUdpPacket, setTtl } from "../../src/wire/ip.ts";
import { LocatorSet } from "../../src/wire/locators.ts";
import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { mapping } from "../../src/wire/record.ts";
import { parseAddress, parsePrefix } from "../../src/wire/text.ts";
import { CONTROL_PORT, MessageType } from "../../src/wire/types.ts";

export const ip = (text) => text instanceof Address ? text : parseAddress(text);
export const eid = (text) => typeof text === "string" ? parsePrefix(text) : text;
export const hex = (text) => Uint8Array.from(Buffer.from(text.replace(/\s+/g, ""), "hex"));
export const utf8 = (text) => new TextEncoder().encode(text);
export const range = (length, each = (index) => index) =>
  Array.from({ length }, (_, index) => each(index));
/** Whether a datagram probes a peer's data port. */
export const isProbe = ({ bytes }) =>
  isPeerProbe(bytes, 0, bytes.length - DATA_HEADER) ||
  isTunnelProbe(bytes, DATA_HEADER, bytes.length - DATA_HEADER);

export const typeOf = ({ bytes }) => bytes[0] >>> 4;

/** The address of host `host` in the `index`th /24 of 10.0.0.0/8. */
export const nth = (index, host = 0) => `10.${index >>> 8}.${index & 255}.${host}`;

export function record(prefix, locators = [], ttl = 60, action = 0) {
  const list = [locators].flat().map((each) => ({ address: ip(each), priority: 1, weight: 100 }));
  return mapping(eid(prefix), ttl, LocatorSet.of(list), action);
}

/** A `[[database]]` or `[[server.mappings]]` entry. */
export function entry(prefix, locators, more = {}) {
  return { eid: prefix, locators: [locators].flat().map((address) => ({ address })), ...more };
}

/** Such as "10.0.0.0/8 192.0.2.1". */
export function summary({ eid, locators }) {
  return [eid, ...locators.addresses()].join(" ");
}

/** A UDP packet that ends in the number `id`. */
export function innerPacket(destination, { id = 0, source, size = 4, ttl = 64, port = 1000 } = {}) {
  const to = eid(destination);
  const from = ip(source ?? (to.family === 4 ? "198.51.100.1" : "2001:db8:aaaa::1"));
  const packet = buildUdpPacket(from, port, to, 9, new Writer().zeros(size - 4).u32(id).finish());
  setTtl(packet, 0, ttl);
  return packet;
}

export function encapsulated(packet, instance = 0, nonce = NO_NONCE) {
  const bytes = concat(new Uint8Array(DATA_HEADER), packet);
  putDataHeader(bytes, 0, instance, nonce);
  return bytes;
}

/** The same in a LISP header, in the instance that `destination` names. */
export function dataPacket(destination, options) {
  return encapsulated(innerPacket(destination, options), eid(destination).instance, options?.nonce);
}

export const idOf = ({ bytes }) => int32At(bytes, bytes.length - 4);

export function ecm(from, eids, fields = {}, replyPort = CONTROL_PORT) {
  const request = {
    nonce: 77n,
    itrRlocs: [ip(from.address ?? from)],
    eids: [eids].flat().map(eid),
    ...fields,
  };
  return encodeEcm(request, replyPort);
}

export function repliesIn(datagrams) {
  return datagrams.filter((each) => typeOf(each) === MessageType.mapReply).map(({ bytes }) =>
    decodeMapReply(bytes)
  );
}
