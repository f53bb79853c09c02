/** A plain xTR, as RFC 9301 and deployed routers have it. It shares no logic with the agent. */

import { mix } from "../../src/wire/address.ts";
import { DATA_HEADER } from "../../src/wire/data-header.ts";
import { flowHash } from "../../src/wire/ip.ts";
import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeMapRequest, encodeMapRequest } from "../../src/wire/map-request.ts";
import { Action, MINUTE } from "../../src/wire/record.ts";
import { CONTROL_PORT, DATA_PORT, MessageType } from "../../src/wire/types.ts";
import { ecm, eid, ip, typeOf } from "./messages.js";

const WEIGHT = 100;

/** RFC 9301 section 5.3 allows one request a second for an EID. */
const RETRY = 1000;
/** The same section demands this pause after ten retries. */
const RETRY_PAUSE = 30_000;
const SMR_TRIES = 3;

/** A locator is down after three probes, 5 s apart, which are Open Overlay Router's defaults. */
const PROBE_INTERVAL = 30_000;
const PROBE_RETRY = 5000;
const PROBE_TRIES = 3;

export class ModelXtr {
  groups = [];
  running = false;
  /** Its Map-Requests are lost until this time. */
  muteUntil = 0;
  #nonce = 0n;

  /**
   * With `missesToProxy` it sends a packet to its Proxy-ETR while it waits for a mapping. It keeps a
   * mapping for `ttlShare` of its TTL, and a `shift` puts each flow on the next locator.
   */
  constructor(
    world,
    address,
    {
      resolvers,
      proxyEtr,
      missesToProxy = true,
      ttlShare = 1,
      shift = 0,
      firstPause = RETRY_PAUSE,
      own = "198.51.100.1",
    },
  ) {
    Object.assign(this, {
      world,
      address: ip(address),
      proxyEtr: ip(proxyEtr),
      missesToProxy,
      ttlShare,
      shift,
      firstPause,
    });
    this.resolvers = resolvers.map(ip);
    this.own = eid(own);
    this.rlocs = [this.address];
    this.start();
  }

  start() {
    const life = this.life = {};
    Object.assign(this, { running: true, entries: [], requests: [], probes: new Map() });
    this.world.attach(this.address, this);
    this.world.every(RETRY / 4, () => this.life === life && void this.#tick());
  }

  kill() {
    Object.assign(this, { running: false, life: undefined });
    this.world.attach(this.address, undefined);
  }

  stop() {
    this.kill();
  }

  /** Takes a packet of its site, already in a LISP header. */
  forward(destination, datagram) {
    const entry = this.match(destination);
    if (!entry) this.#ask(destination);
    else entry.usedAt = this.world.now;
    let to;
    if (entry?.locators.length > 0) {
      const up = entry.locators.filter(({ misses }) => misses <= PROBE_TRIES);
      const choices = up.length > 0 ? up : entry.locators;
      // The agent's hash, so that a flow depends on the same locator with and without it.
      const point = mix(flowHash(datagram, DATA_HEADER, datagram.length - DATA_HEADER), 1) >>> 2;
      to = choices[(Math.floor(point / WEIGHT) + this.shift) % choices.length].address;
    } else if (entry ? entry.action === Action["natively-forward"] : this.missesToProxy) {
      to = this.proxyEtr;
    }
    if (to) this.#send(to, datagram, DATA_PORT);
  }

  match(destination) {
    return this.entries.find(({ eid, until }) => until > this.world.now && eid.covers(destination));
  }

  receive(datagram) {
    if (datagram.port === DATA_PORT) return;
    if (typeOf(datagram) === MessageType.mapReply) this.#takeReply(decodeMapReply(datagram.bytes));
    else if (typeOf(datagram) === MessageType.mapRequest) {
      const { smr, eids: [named] } = decodeMapRequest(datagram.bytes);
      if (!smr) return;
      // Both what holds the named prefix and what lies in it are asked for again.
      if (this.match(named)) this.#ask(named, true);
      for (const { eid } of this.entries) if (named.covers(eid)) this.#ask(eid, true);
    }
  }

  #send(to, bytes, port = CONTROL_PORT) {
    this.world.send(this.address, CONTROL_PORT, to, port, bytes);
  }

  #ask(eid, smrInvoked = false) {
    const open = this.requests.find((each) => each.eid.equals(eid));
    if (open?.answered) {
      Object.assign(open, { answered: false, tries: 0, smrInvoked, nonce: ++this.#nonce });
    }
    if (open) return void (open.wantedAt = this.world.now);
    const request = { eid, smrInvoked, tries: 0, nonce: ++this.#nonce, wantedAt: this.world.now };
    this.requests.push(request);
    this.#transmit(request);
  }

  #transmit(request) {
    const { eid, nonce, smrInvoked } = request;
    const pause = request.tries === 10 ? this.firstPause : RETRY_PAUSE;
    request.sentAt = this.world.now + (request.tries % 11 === 10 ? pause : 0);
    const resolver = this.resolvers[request.tries++ % this.resolvers.length];
    if (this.world.now < this.muteUntil) return;
    this.#send(resolver, ecm(this, eid, { nonce, smrInvoked, sourceEid: this.own }));
  }

  #takeReply({ nonce, records, probe }) {
    const { now } = this.world;
    if (probe) {
      const locator = this.probes.get(nonce);
      if (locator) Object.assign(locator, { misses: 0, dueAt: now + PROBE_INTERVAL });
      return void this.probes.delete(nonce);
    }
    const request = this.requests.find((each) => each.nonce === nonce);
    if (!request || request.answered) return;
    request.answered = true;
    const before = this.entries;
    const held = this.match(request.eid);
    const overridden = held?.locators.length > 0 && held.eid.length < request.eid.length &&
      records.every(({ eid }) => eid.length > held.eid.length);
    // RFC 9301 section 5.5: a more-specific only overrides, and nothing stays that hides a gap.
    const replaced = ({ eid }) => held && !overridden && eid.covers(held.eid);
    this.entries = before.filter((entry) =>
      !replaced(entry) && !records.some(({ eid }) => eid.equals(entry.eid))
    );
    for (const { eid, ttl, action, locators } of records.filter(({ ttl }) => ttl > 0)) {
      const known = before.find((entry) => entry.eid.equals(eid))?.locators ?? [];
      this.entries.push({
        eid,
        action,
        until: now + ttl * MINUTE * this.ttlShare,
        usedAt: now,
        locators: locators.addresses().map((address) =>
          known.find((each) => each.address.equals(address)) ?? { address, misses: 0, dueAt: now }
        ),
      });
    }
    this.entries.sort((a, b) => b.eid.length - a.eid.length);
  }

  #tick() {
    const { now } = this.world;
    if (this.requests.length > 0) {
      this.requests = this.requests.filter(({ wantedAt, sentAt, smrInvoked, answered }) =>
        answered ? now - sentAt < RETRY : now - wantedAt < (smrInvoked ? SMR_TRIES * RETRY : RETRY)
      );
    }
    for (const request of this.requests) if (now - request.sentAt >= RETRY) this.#transmit(request);
    for (const entry of this.entries) {
      if (entry.until <= now) this.#expire(entry);
      else if (now - entry.usedAt < PROBE_RETRY) this.#probe(entry);
    }
  }

  /** RFC 9301 section 5.5: what covers an entry does not outlive it. */
  #expire({ eid }) {
    this.entries = this.entries.filter((entry) => !entry.eid.covers(eid));
  }

  #probe(entry) {
    const { now } = this.world;
    for (const locator of entry.locators) {
      if (now < locator.dueAt) continue;
      const down = ++locator.misses > PROBE_TRIES;
      locator.dueAt = now + (down ? PROBE_INTERVAL : PROBE_RETRY);
      const nonce = ++this.#nonce;
      this.probes.set(nonce, locator);
      const request = { nonce, itrRlocs: this.rlocs, eids: [entry.eid], probe: true };
      this.#send(locator.address, encodeMapRequest(request));
    }
  }
}
