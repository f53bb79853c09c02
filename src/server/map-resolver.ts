/** Answers Map-Requests from the registry, or hands them to an ETR (RFC 9301 sections 8.3, 8.4). */

import { canReach, type Host, isOwn } from "../host/host.ts";
import {
  type Asked,
  MAX_DATAGRAMS,
  type Replier,
  type Reply,
  type ReplyPath,
} from "../host/replier.ts";
import { answerFrom } from "../table/answer.ts";
import { NONE } from "../table/columns.ts";
import { SHORT_TTL } from "../table/short-ttl.ts";
import { type Address, isAmong, isLinkLocal, isLoopback, isUnicast } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import { encodeEcm } from "../wire/ecm.ts";
import { addressesIn, readLocator } from "../wire/lcaf.ts";
import { LocatorSet } from "../wire/locators.ts";
import { Prefix } from "../wire/prefix.ts";
import { unsubscribes } from "../wire/pubsub.ts";
import { Action, type Mapping, mapping, MAX_RECORDS } from "../wire/record.ts";
import { askedEnds } from "../wire/route.ts";
import { answersInPlaceOfSite, deniesSite, hidesSite } from "./covering.ts";
import type { Registry } from "./registry.ts";
import { Requesters } from "./requesters.ts";
import type { Configured } from "./settings.ts";
import { UnregisteredSites } from "./unregistered-sites.ts";

/** Minutes: for an EID that is no LISP EID, and for one whose site has not registered it. */
const NON_LISP_TTL = 15;
const UNREGISTERED_TTL = SHORT_TTL;

/** Beyond this, a request is dropped and its sender asks again. */
const MAX_DEFERRED = 16_384;

/**
 * The EIDs of one request that are forwarded to ETRs, at most. The rest of the datagrams that a
 * request may draw are left for proxy replies.
 */
const MAX_FORWARDED = MAX_DATAGRAMS / 2;

/** Handles the records of a Map-Request that have the N bit (RFC 9437). */
export interface SubscriptionHandler {
  subscribe(asked: Asked, path: ReplyPath, eid: Prefix): boolean;
  unsubscribe(asked: Asked): void;
}

export class MapResolver {
  readonly unregisteredSites: UnregisteredSites;
  readonly requesters: Requesters;
  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #replier: Replier;
  readonly #siblings: { readonly pending: boolean };
  readonly #publisher: SubscriptionHandler;
  /** Requests that would get a negative reply, and wait for the copies from the siblings. */
  #deferred: Asked[] = [];

  constructor(
    host: Host,
    server: Configured,
    registry: Registry,
    replier: Replier,
    siblings: { readonly pending: boolean },
    publisher: SubscriptionHandler,
  ) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#replier = replier;
    this.#siblings = siblings;
    this.#publisher = publisher;
    this.unregisteredSites = new UnregisteredSites(host.clock, server, registry);
    this.requesters = new Requesters(
      host,
      registry.journal,
      (prefix, changed, itr) => this.#registeredAnswer(prefix, changed, replier.roomFor(itr)),
    );
  }

  answer(asked: Asked): void {
    const host = this.#host;
    const { request } = asked;
    if (unsubscribes(request)) return this.#publisher.unsubscribe(asked);
    if (this.#siblings.pending && request.eids.some((eid) => this.#isUnregistered(eid))) {
      if (this.#deferred.length < MAX_DEFERRED) this.#deferred.push({ ...asked, ecm: undefined });
      else host.stats.drops.table_full++;
      return;
    }
    const path = this.#replier.pathFor(asked);
    if (!path) return;
    const reply = this.#replier.begin(path);
    for (let index = 0; index < request.eids.length; index++) {
      const eid = request.eids[index];
      // A negative reply would have the ITR take the packets off the overlay.
      if (!(eid instanceof Prefix)) host.stats.drops.unsupported_eid++;
      else if (request.notify?.[index] && this.#publisher.subscribe(asked, path, eid)) {
        if (!this.#replier.charge(path)) break;
      } else if (reply.wants(eid) && !this.#forward(asked, path, reply, eid)) {
        const answer = this.answerFor(eid, reply.room);
        reply.add(answer);
        this.#remember(asked, path, answer);
      }
    }
    if (reply.answers > 0) host.stats.counters.map_requests_answered++;
    reply.finish();
  }

  /** The Map-Server's own answer, with the best match last. */
  answerFor(eid: Prefix, room: number): Mapping[] {
    return this.#proxyAnswer(eid, room) ?? [this.#negative(eid)];
  }

  answerDeferred(): void {
    for (const asked of this.#deferred.splice(0)) this.answer(asked);
  }

  /** Hands `eid` to its ETR. Returns false if the Map-Server must answer. */
  #forward(asked: Asked, path: ReplyPath, reply: Reply, eid: Prefix): boolean {
    const host = this.#host;
    const { table } = this.#registry;
    const { request, from, sourceDest, replyPort } = asked;
    const etr = reply.forwarded < MAX_FORWARDED && this.#etrFor(eid, from);
    if (!etr) return false;
    if (!reply.forward(table.prefixOf(table.match(eid)))) return true;
    // An ETR gets one EID in each request, since it may not know the bulk draft. It gets only the
    // ITR-RLOC that we chose if the request has a loopback or link-local one, since it may not
    // check them.
    const unchanged = request.eids.length === 1 && !sourceDest &&
      request.itrRlocs.flatMap(addressesIn).every((rloc) =>
        !isLoopback(rloc) && !isLinkLocal(rloc)
      );
    const ecm = unchanged && asked.ecm ||
      encodeEcm({ ...request, eids: [eid], itrRlocs: [path.to], notify: undefined }, replyPort);
    host.send(ecm, etr, host.controlPort);
    host.stats.counters.map_requests_forwarded++;
    return true;
  }

  /**
   * Remembers an ITR that was answered in an ETR's place. Only the request's own sender is
   * remembered, so that nobody can have SMRs sent to another address.
   */
  #remember({ request: { sourceEid }, from }: Asked, path: ReplyPath, answer: Mapping[]): void {
    const registry = this.#registry;
    const { eid, locators } = answer.at(-1)!;
    if (locators.count === 0 || this.#server.settings.siteByPrefix.size === 0) return;
    if (!path.to.equals(from)) return;
    if (this.#isProxyAsked(registry.table.match(eid)) && !this.#mayGainMoreSpecific(eid)) return;
    const theirs = sourceEid instanceof Prefix ? sourceEid : undefined;
    this.requesters.add(answer, { rloc: from, eid: theirs });
  }

  /** Whether another ETR may register a part of `prefix`. */
  #mayGainMoreSpecific(prefix: Prefix): boolean {
    return prefix.length < prefix.firstHost().length &&
      this.#server.settings.siteByPrefix.match(prefix)?.acceptMoreSpecifics === true;
  }

  #registeredAnswer(prefix: Prefix, changed: Prefix, room: number): Mapping[] | undefined {
    const registry = this.#registry;
    const lives = (each: Prefix): boolean =>
      registry.answering(registry.table.match(each.firstHost()))
        .some((row) => registry.isLive(row) && registry.registrantOf(row)!.address);
    return (lives(prefix) || lives(changed)) && !this.#isUnregistered(prefix)
      ? this.#proxyAnswer(prefix, room)
      : undefined;
  }

  /** Whether an ETR of `slot` asks for proxy replies, or a static mapping answers for it. */
  #isProxyAsked(slot: number): boolean {
    const registry = this.#registry;
    const rows = registry.answering(slot);
    return registry.rowsOf(slot).some((row) =>
      registry.wantsProxyReply(row) &&
      (rows.includes(row) || !!registry.registrantOf(row)!.address)
    );
  }

  #isUnregistered(eid: Eid): boolean {
    const { settings } = this.#server;
    if (!(eid instanceof Prefix) || !settings.siteByPrefix.match(eid.firstHost())) return false;
    const slot = this.#registry.table.match(eid.firstHost());
    return slot === NONE || answersInPlaceOfSite(settings, this.#registry, slot, eid);
  }

  #proxyAnswer(eid: Prefix, room: number): Mapping[] | undefined {
    const registry = this.#registry;
    const { settings } = this.#server;
    const answer = answerFrom(registry, eid, room);
    if (!answer || settings.siteByPrefix.size === 0) return answer;
    const best = answer.at(-1)!;
    const slot = registry.table.match(best.eid);
    if (best.locators.count === 0 && deniesSite(settings, registry, slot)) {
      const own = registry.table.match(eid.firstHost());
      if (own !== slot) {
        return this.#proxyAnswer(Object.assign(eid.firstHost(), { wrapped: eid.wrapped }), room);
      }
      if (answersInPlaceOfSite(settings, registry, slot, eid)) return undefined;
      return [{ ...registry.recordAt(slot), eid: this.#uniformAround(eid) }];
    }
    const hides = hidesSite(settings, registry, slot);
    if (this.#siblings.pending || hides && answersInPlaceOfSite(settings, registry, slot, eid)) {
      // Only the covering record gets the short TTL. Its more-specifics may safely outlive it.
      const inside = answer.slice(0, -1).map((record) => ({
        ...record,
        ttl: this.#ttlOf(registry.table.find(record.eid)),
      }));
      return [...inside, { ...best, ttl: SHORT_TTL }];
    }
    if (!hides) return answer;
    const part = this.#uniformAround(eid);
    return [{ ...registry.recordAt(registry.table.match(part)), eid: part }];
  }

  /** The longest TTL with which a record outlives none of its more-specifics, and hides no site. */
  #ttlOf(slot: number): number {
    const registry = this.#registry;
    if (hidesSite(this.#server.settings, registry, slot)) return SHORT_TTL;
    const family = registry.table.slots(registry.table.prefixOf(slot));
    return Math.min(...family.map((member) => registry.recordAt(member).ttl));
  }

  /** The ETR that answers for `eid`, unless the Map-Server must. */
  #etrFor(eid: Prefix, from: Address): Address | undefined {
    const host = this.#host;
    const registry = this.#registry;
    const slot = registry.table.match(eid);
    if (slot === NONE || this.#isProxyAsked(slot)) return undefined;
    if (this.#server.settings.siteByPrefix.match(registry.table.prefixOf(slot))?.proxyReply) {
      return undefined;
    }
    const rows = registry.answering(slot);
    if (!registry.isSettled(slot, rows)) return undefined;
    const row = rows[(host.random() >>> 0) % rows.length];
    if (!this.#etrKnowsAllMoreSpecifics(row) || this.#siblings.pending) return undefined;
    if (hidesSite(this.#server.settings, registry, slot)) return undefined;
    // Only a registered locator is signed; the source address of a Map-Register is not.
    const locators = registry.recordOf(row).locators.list()
      .flatMap(({ address, reachable }) => reachable ? askedEnds(readLocator(address)) : [])
      .filter((address) => isUnicast(address) && canReach(host, address));
    const sender = registry.registrantOf(row)!.address!;
    const etr = isAmong(locators, sender) ? sender : locators[0];
    return etr && !etr.equals(from) && !isOwn(host, etr) ? etr : undefined;
  }

  /**
   * Whether the ETR of `row` would give the whole answer. An ETR lists only the locators and the
   * more-specifics that it has registered itself.
   */
  #etrKnowsAllMoreSpecifics(row: number): boolean {
    const registry = this.#registry;
    const { table } = registry;
    const { id } = registry.registrantOf(row)!;
    const knows = (slot: number): boolean => {
      const rows = registry.answering(slot);
      const own = rows.find((each) => registry.registrantOf(each)!.id === id);
      return own !== undefined && (rows.length === 1 ||
        registry.recordOf(own).locators.proxied().equals(registry.recordAt(slot).locators));
    };
    const slot = registry.slotOf(row);
    if (!table.hasMoreSpecifics(slot)) return knows(slot);
    return table.slots(table.prefixOf(slot)).every((member, index) =>
      index < MAX_RECORDS && knows(member)
    );
  }

  #negative(eid: Prefix): Mapping {
    const native = Action["natively-forward"];
    const inSite = this.#server.settings.siteByPrefix.match(eid.firstHost());
    if (inSite) this.unregisteredSites.denied(inSite.name);
    const ttl = inSite ? UNREGISTERED_TTL : NON_LISP_TTL;
    return mapping(this.#uniformAround(eid), ttl, LocatorSet.EMPTY, native);
  }

  /** The widest prefix around `eid` that holds no other registration and crosses no site's border. */
  #uniformAround(eid: Prefix): Prefix {
    const sites = this.#server.settings.siteByPrefix.table;
    const first = eid.firstHost();
    const prefix = first.masked(
      Math.max(this.#registry.table.uniformAround(first).length, sites.uniformAround(first).length),
    );
    prefix.wrapped = eid.wrapped;
    return prefix;
  }
}
