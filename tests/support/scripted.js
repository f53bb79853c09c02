/** Routers and a resolver that a test plays on a lab's sockets. They say only what it tells them. */

import { Key } from "../../src/wire/auth.ts";
import { decodeEcm } from "../../src/wire/ecm.ts";
import {
  decodeMapNotify,
  encodeMapNotify,
  encodeMapRegister,
  identityAt,
  isSignedBy,
} from "../../src/wire/map-register.ts";
import { decodeMapReply, encodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeMapRequest, encodeMapRequest } from "../../src/wire/map-request.ts";
import { Action, bestMatch } from "../../src/wire/record.ts";
import { CONTROL_PORT, MessageType } from "../../src/wire/types.ts";
import { eventually } from "./lab.js";
import { ecm, eid, ip, record, summary, typeOf } from "./messages.js";

/** Where the tests' sites lie. */
const SITES = ["10.0.0.0/8", "[7]10.0.0.0/8", "2001:db8::/32"].map(eid);

/** Opens the control port of `address`. `handlers` get messages by the name of their type. */
async function controlPort(lab, address, handlers) {
  const socket = await lab.udp(address, CONTROL_PORT);
  socket.listeners.add((bytes, from) => {
    const type = Object.keys(handlers).find((name) => MessageType[name] === typeOf({ bytes }));
    handlers[type]?.(bytes.slice(), `${from}`);
  });
  return socket;
}

/**
 * A Map-Resolver that always answers keep-alives, but is silent on any EID of the sites for which
 * it has no record. So an agent sees no outage, and yet cannot learn a mapping a second time.
 */
export async function scriptedResolver(lab) {
  const recordsByAgent = new Map();
  const socket = await controlPort(lab, lab.server, {
    ecm(bytes, from) {
      const { request: { nonce, eids: [asked] }, replyPort } = decodeEcm(bytes);
      const answer = bestMatch(recordsByAgent.get(from) ?? [], asked) ??
        (SITES.some((site) => site.covers(asked))
          ? undefined
          : record(asked, [], 15, Action["natively-forward"]));
      if (answer) socket.send(from, encodeMapReply({ nonce, records: [answer] }), replyPort);
    },
  });
  return {
    /** From now on `agent` is answered with these records, and no others. */
    answers: (agent, records) => recordsByAgent.set(agent.address, records),
    solicit: (agent, prefix) => socket.send(agent, smr(lab.server, prefix)),
  };
}

function smr(from, prefix) {
  const changed = eid(prefix);
  return encodeMapRequest({
    nonce: 1n,
    itrRlocs: [ip(from)],
    sourceEid: changed,
    eids: [changed],
    smr: true,
  });
}

/** An xTR that asks, subscribes and registers, and answers RLOC-probes for its `database`. */
export async function scriptedXtr(lab, address, { database = [], key: secret = "unused" } = {}) {
  const key = new Key(secret);
  const identity = identityAt(ip(address), 9n);
  const [replies, smrs, notifies] = [new Map(), [], []];
  let lastNonce = 0n;
  const signed = (encode, fields) => key.sign(encode({ auth: key.blank(), ...fields }));
  const socket = await controlPort(lab, address, {
    mapReply(bytes) {
      const { nonce, records } = decodeMapReply(bytes);
      replies.set(nonce, [...replies.get(nonce) ?? [], ...records]);
    },
    mapRequest(bytes, from) {
      const { nonce, eids: [asked], smr, probe } = decodeMapRequest(bytes);
      if (smr) smrs.push(`${from} ${asked}`);
      const own = probe && bestMatch(database, asked);
      if (own) socket.send(from, encodeMapReply({ nonce, probe, records: [own] }));
    },
    mapNotify(bytes, from) {
      const notify = decodeMapNotify(bytes);
      if (!isSignedBy(key, bytes, notify)) return;
      const { nonce, records } = notify;
      notifies.push({ nonce, records: records.map(summary) });
      socket.send(from, signed(encodeMapNotify, { nonce, records, ack: true }));
    },
  });
  /** Sends a Map-Request, and returns its nonce. */
  const request = (agent, target, fields) => {
    socket.send(agent, ecm(address, target, { nonce: ++lastNonce, ...fields }));
    return lastNonce;
  };
  return {
    request,
    /** The records of each Map-Reply, by nonce. */
    replies,
    /** Signed Map-Notifies, each with its nonce and the summaries of its records. */
    notifies,
    /** Resolves to the records of the reply. */
    ask(agent, target) {
      const nonce = request(agent, target);
      return eventually(() => replies.get(nonce));
    },
    wasSolicited: (agent, prefix) => smrs.includes(`${agent.address} ${prefix}`),
    subscribe(server, target) {
      const nonce = request(server, target, { notify: [true], identity });
      return eventually(() => notifies.find((each) => each.nonce === nonce));
    },
    /** Sends one Map-Register, which is never repeated. */
    register(server, nonce, records) {
      const fields = { nonce, records, identity, proxyReply: true, wantNotify: false };
      socket.send(server, signed(encodeMapRegister, fields));
    },
  };
}
