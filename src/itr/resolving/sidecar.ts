/** The Map-Resolver that an xTR and trusted peers see. It answers from the map-cache. */

import type { Asked, ReplyPath } from "../../host/replier.ts";
import { answerFrom, type MappingView } from "../../table/answer.ts";
import { NONE } from "../../table/columns.ts";
import { Mark } from "../../table/map-cache.ts";
import { type Address, isAmong, ofFamily } from "../../wire/address.ts";
import { LocatorSet } from "../../wire/locators.ts";
import { Prefix } from "../../wire/prefix.ts";
import { type Mapping, mapping } from "../../wire/record.ts";
import type { Context } from "../context.ts";
import type { PeerList } from "../peers/peer-list.ts";
import { overlaps } from "./query.ts";
import { Need, type Resolver } from "./resolver.ts";
import type { ResolverSet } from "./resolver-set.ts";

/** Minutes, for an expired mapping and for the record in a probe's reply. */
const SHORT_TTL = 1;

export class Sidecar {
  /** When an xTR last sent a control message. */
  lastAskedAt: number | undefined;

  readonly #context: Context;
  readonly #resolver: Resolver;
  readonly #resolvers: ResolverSet;
  readonly #peers: PeerList;

  constructor(context: Context, resolver: Resolver, resolvers: ResolverSet, peers: PeerList) {
    this.#context = context;
    this.#resolver = resolver;
    this.#resolvers = resolvers;
    this.#peers = peers;
  }

  isXtr(address: Address): boolean {
    return isAmong(this.#context.settings.xtrs, address);
  }

  /** Whether `address` may be told what the cache holds. */
  readonly serves = (address: Address): boolean =>
    this.isXtr(address) || this.#peers.trusts(address);

  /** A Map-Request from an address that it `serves`. */
  answer(asked: Asked): void {
    const { host, cache, replier } = this.#context;
    const { request, from } = asked;
    const eids = request.eids.filter((eid) => eid instanceof Prefix);
    const forXtr = this.isXtr(from);
    if (forXtr) this.lastAskedAt = host.clock.now();
    if (forXtr && (request.subscribes || eids.length < request.eids.length)) {
      if (asked.ecm) this.passOn(asked.ecm, from);
      else host.stats.drops.unexpected_message++;
      return;
    }
    const path = replier.pathFor(asked, this.serves);
    if (!path) return;
    const room = replier.roomFor(path.to);
    const view = forXtr ? this.#viewAt(cache.now()) : cache;
    const answers: Mapping[][] = [];
    const open: Prefix[] = [];
    for (const eid of eids) {
      const answer = request.smrInvoked ? undefined : answerFrom(view, eid, room);
      if (answer) answers.push(answer);
      else if (forXtr) open.push(eid);
      // The xTR forwards by this entry from now on, so it counts as used.
      if (answer && forXtr) cache.lookup(eid);
    }
    if (answers.length > 0 && open.length === 0) host.stats.counters.map_requests_answered++;
    replier.send(path, answers, open.length > 0);
    this.#resolveFor(asked, path, open);
  }

  /** Sends a request that the agent cannot answer on the xTR's behalf upstream, untouched. */
  passOn(ecm: Uint8Array, from: Address): void {
    const { host, replier } = this.#context;
    const upstream = this.#resolvers.choose(0);
    if (!upstream) host.stats.drops.no_resolver++;
    else if (replier.admit(from)) {
      host.stats.counters.map_requests_forwarded++;
      host.send(ecm, upstream.settings.address, upstream.settings.port);
    }
  }

  /** An xTR probes its Proxy-ETR, and stops using one that is silent. */
  answerProbe(asked: Asked): void {
    const { host, replier } = this.#context;
    if (this.isXtr(asked.from)) this.lastAskedAt = host.clock.now();
    const path = replier.pathFor(asked, this.serves);
    if (!path) return;
    const address = ofFamily(host.rlocs, asked.from.family)!;
    const locators = LocatorSet.of([
      { address, priority: 1, weight: 100, local: true, probed: true },
    ]);
    const record = mapping(asked.request.eids[0], SHORT_TTL, locators);
    replier.send(path, [[{ ...record, authoritative: true }]]);
  }

  /** Routers disagree on which field of an SMR names the changed EID, so both are refreshed. */
  takeSmr({ request, from }: Asked): void {
    const { host, cache, replier } = this.#context;
    if (!replier.admit(from)) return;
    host.stats.counters.smrs_received++;
    for (const eid of [request.sourceEid, ...request.eids]) {
      if (!(eid instanceof Prefix)) continue;
      const slot = cache.table.match(eid);
      if (slot === NONE) continue;
      cache.mark(slot, Mark.doubted);
      this.#resolver.resolve(eid, Need.news);
    }
  }

  #resolveFor({ request }: Asked, path: ReplyPath, eids: readonly Prefix[]): void {
    const { host, cache, replier } = this.#context;
    const { smrInvoked, sourceEid } = request;
    let open = eids.length;
    for (const eid of eids) {
      const waiter = (now: number, reply?: readonly Mapping[]): boolean => {
        if (smrInvoked && !reply) return false;
        const answer = answerFrom(this.#viewAt(now), eid, replier.roomFor(path.to)) ??
          (reply && familyOf(eid, reply));
        if (!answer) return false;
        cache.lookup(eid);
        // Open Overlay Router reads only the first record of the reply to an SMR-invoked request.
        replier.send(path, [smrInvoked ? answer.toReversed() : answer], --open > 0);
        if (open === 0) host.stats.counters.map_requests_answered++;
        return true;
      };
      const slot = cache.table.match(eid);
      if (smrInvoked && slot !== NONE) cache.mark(slot, Mark.doubted);
      this.#resolver.resolve(eid, smrInvoked ? Need.news : Need.entry, waiter, sourceEid);
    }
  }

  /** The cache as the xTR may see it: in an outage, with what has expired or is about to. */
  #viewAt(now: number): MappingView {
    const { cache } = this.#context;
    const staleAt = (slot: number): Mapping | undefined =>
      (cache.servesStale || cache.hasMark(slot, Mark.stale)) && cache.isUsable(slot)
        ? cache.recordWithTtl(slot, SHORT_TTL)
        : undefined;
    return { table: cache.table, recordAt: (slot) => cache.recordAt(slot, now) ?? staleAt(slot) };
  }
}

/** The records of a reply that concern `eid`, for when the cache did not keep them. */
function familyOf(eid: Prefix, reply: readonly Mapping[]): Mapping[] {
  const matches = reply.filter((record) => overlaps(record.eid, eid));
  return reply.filter((record) => matches.some((match) => match.eid.covers(record.eid)))
    .sort((a, b) => b.eid.length - a.eid.length)
    .map((record) => ({
      ...record,
      eid: Object.assign(record.eid.masked(), { wrapped: eid.wrapped }),
      authoritative: false,
      locators: record.locators.proxied(),
    }));
}
