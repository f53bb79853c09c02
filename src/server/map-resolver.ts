/** Answers Map-Requests from the registry, or hands them to an ETR (RFC 9301 sections 8.3, 8.4). */

import { canReach, type Host } from "../host/host.ts";
import type { Asked, Replier } from "../host/replier.ts";
import { answerFrom } from "../table/answer.ts";
import { NONE } from "../table/columns.ts";
import { Address, isAmong, isUnicast } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import { encodeEcm } from "../wire/ecm.ts";
import { LocatorSet } from "../wire/locators.ts";
import { Prefix } from "../wire/prefix.ts";
import { Action, mapping, type MappingRecord, MAX_RECORDS } from "../wire/record.ts";
import type { Registry } from "./registry.ts";
import type { Configured } from "./settings.ts";

/** Minutes: for an EID that is no LISP EID, and for one whose site has not registered it. */
const NON_LISP_TTL = 15;
const UNREGISTERED_TTL = 1;

export class MapResolver {
  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #replier: Replier;

  constructor(host: Host, server: Configured, registry: Registry, replier: Replier) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#replier = replier;
  }

  answer(asked: Asked): void {
    const host = this.#host;
    const { request } = asked;
    const path = this.#replier.pathFor(asked);
    if (!path) return;
    const room = this.#replier.roomFor(path.to);
    const answers: MappingRecord[][] = [];
    for (const eid of request.eids) {
      const etr = eid instanceof Prefix ? this.#etrFor(eid, asked.from) : undefined;
      if (etr) {
        // One record each, since an ETR need not know the bulk draft.
        const ecm = request.eids.length === 1 && asked.ecm ||
          encodeEcm({ ...request, eids: [eid], itrRlocs: [path.to] }, asked.replyPort);
        host.send(ecm, etr, host.controlPort);
        host.stats.counters.map_requests_forwarded++;
      } else {
        const found = eid instanceof Prefix ? answerFrom(this.#registry, eid, room) : undefined;
        answers.push(found ?? [this.#negative(eid)]);
      }
    }
    if (answers.length > 0) host.stats.counters.map_requests_answered++;
    this.#replier.send(path, answers, answers.length < request.eids.length);
  }

  /** The ETR that answers for `eid`, unless the Map-Server must. */
  #etrFor(eid: Prefix, from: Address): Address | undefined {
    const host = this.#host;
    const registry = this.#registry;
    const slot = registry.table.match(eid);
    if (slot === NONE || registry.wantsProxyReply(registry.firstRow(slot))) return undefined;
    const rows = registry.rowsOf(slot).filter((row) => registry.registrantOf(row)!.address);
    const row = rows[(host.random() >>> 0) % rows.length];
    if (!this.#knowsFamily(row)) return undefined;
    // Only a registered locator is signed; the source address of a Map-Register is not.
    const locators = registry.recordOf(row).locators.list()
      .flatMap(({ address, reachable }) => address instanceof Address && reachable ? [address] : [])
      .filter((address) => isUnicast(address) && canReach(host, address));
    const sender = registry.registrantOf(row)!.address!;
    const etr = isAmong(locators, sender) ? sender : locators[0];
    return etr && !etr.equals(from) && !isAmong(host.rlocs, etr) ? etr : undefined;
  }

  /** Whether the ETR of `row` registered all its more-specifics, and so can list them. */
  #knowsFamily(row: number): boolean {
    const registry = this.#registry;
    const { table } = registry;
    const slot = registry.slotOf(row);
    if (!table.hasMoreSpecifics(slot)) return true;
    const { id } = registry.registrantOf(row)!;
    let count = 0;
    for (const member of table.slots(table.prefixOf(slot))) {
      const own = registry.rowsOf(member).some((each) => registry.registrantOf(each)!.id === id);
      if (!own || ++count > MAX_RECORDS) return false;
    }
    return true;
  }

  /** The widest prefix around `eid` that holds no registration and crosses no site's border. */
  #negative(eid: Eid): MappingRecord {
    const native = Action["natively-forward"];
    if (!(eid instanceof Prefix)) return mapping(eid, NON_LISP_TTL, LocatorSet.EMPTY, native);
    const sites = this.#server.settings.siteByPrefix.table;
    const first = eid.firstHost();
    const prefix = first.masked(
      Math.max(this.#registry.table.uniformAround(first).length, sites.uniformAround(first).length),
    );
    prefix.wrapped = eid.wrapped;
    const ttl = sites.match(first) === NONE ? NON_LISP_TTL : UNREGISTERED_TTL;
    return mapping(prefix, ttl, LocatorSet.EMPTY, native);
  }
}
