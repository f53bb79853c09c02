/**
 * The ETR role: registers the site's prefixes, answers for them, and tells ITRs of changes.
 *
 * The database is the list of the site's mappings, from the config. One `ServerLink` for each
 * Map-Server keeps the database registered: by periodic Map-Registers over UDP, and in a reliable
 * session once the Map-Server offers one. Each prefix follows the state machine in state-table.ts.
 * A session also brings the RLOC membership (`MemberList`), by which the ETR filters what it
 * decapsulates.
 *
 * An ITR with an outdated mapping is sent an SMR. When the database changes, the `SmrSender`
 * solicits the routers that have lately asked for a mapping or exchanged packets with the site. An
 * ITR that misses this goes on sending here, and `StrayPackets` answers those packets with further
 * SMRs.
 *
 * When a host moves to another site, the Map-Server notifies this ETR, and the host's prefix enters
 * the `AwayList`. The ETR then leaves the prefix out of its answers, and treats packets for it as
 * stray.
 *
 * In a hand-over the successor gets checkpoints of the database, the away list, the members and the
 * pending SMRs, and opens sessions of its own. A database that differs from the predecessor's is
 * handled like a reload.
 */

import type { Packet } from "../host/data-plane.ts";
import { type Host, ownAddress } from "../host/host.ts";
import type { Asked, Replier } from "../host/replier.ts";
import type { Correspondent } from "../host/solicit.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import { answerFrom, type MappingView } from "../table/answer.ts";
import { PrefixMap } from "../table/prefix-map.ts";
import { SHORT_TTL } from "../table/short-ttl.ts";
import { Address, isAmong } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import { LocatorSet } from "../wire/locators.ts";
import { decodeMapNotify } from "../wire/map-register.ts";
import { Prefix } from "../wire/prefix.ts";
import {
  type Mapping,
  readMapping,
  recordsFromText,
  recordsToText,
  sameRecord,
} from "../wire/record.ts";
import { groupKeyOf } from "../wire/reliable.ts";
import { parseAddress } from "../wire/text.ts";
import { AwayList, type Validity } from "./away-list.ts";
import { ServerLink } from "./server-link.ts";
import type { EtrSettings } from "./settings.ts";
import { SmrSender } from "./smr-sender.ts";
import { StrayPackets } from "./stray-packets.ts";

/** What the ETR needs of the ITR beside it. */
export interface EtrHooks {
  /** The routers that the ITR has been sending to. */
  correspondents(): Iterable<Correspondent>;
  /** An RLOC has left a membership set. */
  departed(rloc: Address): void;
}

export class Etr {
  links: readonly ServerLink[] = [];

  readonly #host: Host;
  readonly #replier: Replier;
  readonly #hooks: EtrHooks;
  readonly #smr: SmrSender;
  readonly #strays: StrayPackets;
  readonly #away: AwayList;
  /** By prefix of the database: its locators as a Map-Server last merged them. */
  readonly #merged = new Map<string, readonly Address[]>();
  #database = new PrefixMap<Mapping>();
  #databaseText: string | undefined;
  #databaseRevision = 0;
  #membersRevision = 0;
  #filters = false;
  #started = false;

  constructor(host: Host, replier: Replier, hooks: EtrHooks) {
    this.#host = host;
    this.#replier = replier;
    this.#hooks = hooks;
    this.#smr = new SmrSender(host, () => hooks.correspondents());
    this.#strays = new StrayPackets(host);
    this.#away = new AwayList(host.clock);
  }

  /** The database comes last, since a change in it removes entries from the away list. */
  get checkpoints(): Checkpoint[] {
    return [
      this.#smr.checkpoint,
      this.#away.checkpoint,
      this.#membersCheckpoint,
      this.#rBitCheckpoint,
      this.#periodCheckpoint,
      this.#databaseCheckpoint,
    ];
  }

  /**
   * Without this checkpoint, the successor's Map-Registers would be dropped for their r bit for 3
   * s.
   */
  readonly #rBitCheckpoint: Checkpoint<"r-bit-withheld"> = {
    name: "r-bit-withheld",
    save: () =>
      this.links.filter(({ udp }) => udp.offer.withheld).map(({ settings }) =>
        `${settings.address}`
      ),
    restore: (saved) => {
      for (const server of saved) this.#linkTo(parseAddress(server))?.udp.offer.withhold();
    },
  };

  /** A hand-over must not postpone the periodic Map-Register, which a restarted Map-Server awaits. */
  readonly #periodCheckpoint: Checkpoint<"next-registers"> = {
    name: "next-registers",
    save: () => this.links.map((link) => [`${link.settings.address}`, link.nextRegisterAt]),
    restore: (saved, { shift }) => {
      for (const [server, at] of saved) this.#linkTo(parseAddress(server))?.registerBy(at + shift);
    },
  };

  readonly #membersCheckpoint: Checkpoint<"members"> = {
    name: "members",
    revision: () => this.#membersRevision,
    save: () => this.links.map(({ settings, members }) => [`${settings.address}`, members.save()]),
    restore: (saved) => {
      for (const [server, sets] of saved) this.#linkTo(parseAddress(server))?.members.restore(sets);
    },
  };

  /** The successor's config may have another database. The difference is announced as on a reload. */
  readonly #databaseCheckpoint: Checkpoint<"database"> = {
    name: "database",
    revision: () => this.#databaseRevision,
    save: () => this.#databaseText ??= recordsToText(this.#database.values()),
    restore: (saved) => {
      if (saved === this.#databaseCheckpoint.save()) return;
      const old = new PrefixMap<Mapping>();
      for (const record of recordsFromText(saved, readMapping)) old.set(record.eid, record);
      this.#announceChanges(old);
      const gone = old.values().filter(({ eid }) => !this.#database.get(eid));
      for (const link of this.links) link.withdraw(gone);
    },
  };

  /** At start, and after each reload. */
  configure({ database, mapServers, decapsulationFilter }: EtrSettings): void {
    const old = this.#database;
    this.#database = new PrefixMap();
    this.#filters = decapsulationFilter;
    for (const record of database) this.#database.set(record.eid, record);
    this.#databaseText = undefined;
    this.#databaseRevision++;
    if (this.#started) this.#announceChanges(old);
    this.#started = true;

    const links = mapServers.map((settings) => {
      const link = this.#linkTo(settings.address) ??
        new ServerLink(this.#host, settings, {
          departed: (rloc) => this.#hooks.departed(rloc),
          membersChanged: () => this.#membersRevision++,
          sessionEnded: () => this.#away.sessionEnded(),
          notified: (record, validity) => this.#notified(record, validity),
        });
      link.configure(settings, database);
      return link;
    });
    for (const link of this.links) if (!links.includes(link)) link.stop(true);
    this.links = links;
    this.#membersRevision++;
  }

  stop(): void {
    this.#smr.stop();
    for (const link of this.links) link.stop(link.settings.deregister);
  }

  owns(eid: Eid): boolean {
    return this.#database.size > 0 && eid instanceof Prefix &&
      this.#database.match(eid) !== undefined;
  }

  registersWith(address: Address): boolean {
    return this.#linkTo(address) !== undefined;
  }

  serverReturned(address: Address): void {
    this.#linkTo(address)?.retry();
  }

  takeNotify(bytes: Uint8Array, from: Address): void {
    const link = this.#linkTo(from);
    if (link) link.takeNotify(bytes, decodeMapNotify(bytes));
    else this.#host.stats.drops.untrusted_source++;
  }

  /** Answers a Map-Request or an RLOC-probe for those of its EIDs that are in the database. */
  answer(asked: Asked): void {
    const { request, from } = asked;
    const viaMapServer = this.registersWith(from);
    const path = this.#replier.pathFor({ ...asked, viaMapServer });
    if (!path) return;
    const database = this.#database;
    const probed = request.probe ? ownAddress(this.#host, from, asked.service) : undefined;
    const view: MappingView = {
      table: database.table,
      recordAt: (slot) => {
        const record = database.at(slot)!;
        const locators = probed ? withProbedBit(record.locators, probed) : record.locators;
        return { ...record, eid: record.eid.masked(), locators };
      },
    };
    const reply = this.#replier.begin(path);
    for (const eid of request.eids) {
      if (!(eid instanceof Prefix) || !this.owns(eid) || !reply.wants(eid)) continue;
      const answer = answerFrom(view, eid, reply.room)!;
      reply.add(request.probe ? answer : this.#withoutAway(answer, eid, from));
    }
    reply.finish();
    this.#host.stats.counters.map_requests_answered++;
    // The ITR is remembered only if it asked itself or through our Map-Server. Otherwise anybody
    // could have SMRs sent to any address, and crowd out the real ITRs.
    if (!viaMapServer && !path.to.equals(from)) return;
    this.#smr.remember(
      path.to,
      request.sourceEid instanceof Prefix ? request.sourceEid : undefined,
    );
  }

  /**
   * The decapsulation filter, called for every packet to the site. It is open until a Map-Server
   * has sent a whole set, since otherwise an outage of the mapping system would cut the site off.
   */
  admits(sender: Address, destination: Prefix, source: Prefix): boolean {
    if (!this.#isMember(sender, destination)) return false;
    this.#smr.rememberSender(sender, source);
    return true;
  }

  /** Whether a Map-Server has said that `destination`, an EID of the site, is elsewhere. */
  isAway(destination: Prefix): boolean {
    return this.#away.isCertain(destination) && this.#awayRecord(destination) !== undefined;
  }

  /** `packet` has come for an EID that is not here. */
  misdirected(packet: Packet, destination: Prefix): void {
    const isEtr = this.links.length > 0 || this.#database.size > 0;
    if (isEtr && this.#isMember(packet.sender!, destination)) {
      this.#strays.take(packet, packet.sender!, destination);
    }
  }

  #announceChanges(old: PrefixMap<Mapping>): void {
    const changed = this.#database.values().filter((record) => {
      const before = old.get(record.eid);
      return !before || !sameRecord(before, record);
    }).concat(old.values().filter(({ eid }) => !this.#database.get(eid)));
    for (const { eid } of changed) {
      this.#away.delete(eid);
      this.#merged.delete(eid.key);
    }
    this.#smr.announce(changed.map(({ eid }) => eid));
  }

  #isMember(sender: Address, destination: Prefix): boolean {
    let known = false;
    for (let i = 0; this.#filters && i < this.links.length; i++) {
      const set = this.links[i].members.subscriptions.get(groupKeyOf(destination));
      if (set?.members.has(sender.key) || set?.presumed.has(sender.key)) return true;
      known ||= set?.complete === true;
    }
    return !known;
  }

  #awayRecord(eid: Prefix): Mapping | undefined {
    const away = this.#away.match(eid);
    // A prefix of the database may lie inside one that is away.
    return away && away.eid.length >= (this.#database.match(eid)?.eid.length ?? Infinity)
      ? away
      : undefined;
  }

  /** `answer` without what is registered elsewhere. */
  #withoutAway(answer: Mapping[], eid: Prefix, from: Address): Mapping[] {
    const away = this.#awayRecord(eid);
    // A Map-Server forwards a request only to an ETR that has the EID, so the EID is back.
    if (this.registersWith(from)) {
      if (away) this.#away.delete(away.eid);
      return answer;
    }
    if (away) return [{ ...away, ttl: SHORT_TTL, authoritative: false }];
    const best = answer.at(-1)!;
    const part = this.#away.homePart(best.eid, eid);
    if (part === best.eid) return answer;
    part.wrapped = eid.wrapped;
    return [...answer.filter((each) => each !== best && part.covers(each.eid)), {
      ...best,
      eid: part,
    }];
  }

  /**
   * A Map-Server has said what it answers for one of our prefixes, or a more-specific. If that is
   * another ETR, the prefix is away, and the ITRs that cache our mapping are solicited.
   */
  #notified(record: Mapping, validity: Validity): void {
    const own = this.#database.match(record.eid)?.locators.addresses();
    const locators = record.ttl > 0 ? record.locators.addresses() : [];
    if (!own || locators.length === 0 || locators.some((each) => isAmong(own, each))) {
      this.#away.delete(record.eid);
      if (this.#database.get(record.eid)) this.#trackMergedLocators(record.eid, locators);
    } else if (this.#away.set(record, validity)) {
      // One round is enough: an ITR that misses it goes on sending here, which draws another SMR.
      this.#smr.announce([record.eid], false);
    }
  }

  /**
   * Solicits the ITRs when another ETR adds a locator to a merged prefix. An ITR that asked before
   * that would have no other locator to turn to if this ETR failed.
   */
  #trackMergedLocators(prefix: Prefix, locators: readonly Address[]): void {
    const before = this.#merged.get(prefix.key) ?? this.#database.get(prefix)!.locators.addresses();
    this.#merged.set(prefix.key, locators);
    if (locators.some((each) => !isAmong(before, each))) this.#smr.announce([prefix], false);
  }

  #linkTo(address: Address): ServerLink | undefined {
    return this.links.find(({ settings }) => settings.address.equals(address));
  }
}

function withProbedBit(locators: LocatorSet, rloc: Address): LocatorSet {
  return LocatorSet.of(
    locators.list().map((locator) => ({
      ...locator,
      probed: locator.address instanceof Address && locator.address.equals(rloc),
    })),
  );
}
