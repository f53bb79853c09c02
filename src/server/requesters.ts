/**
 * The ITRs that the Map-Server has answered in an ETR's place, and the SMRs that tell them of a
 * move.
 *
 * An ETR that does not ask for proxy replies expects to see each Map-Request, and to solicit its
 * sender when the mapping changes. Where the Map-Server answers all the same, the Map-Server must
 * send those SMRs. It keeps a digest of each answer, and solicits once ETRs have registered
 * something else for the prefix. A prefix that has only lost its registration draws no SMR: its ETR
 * may be restarting, and the ITRs would exchange a good mapping for a negative one.
 *
 * No ETR solicits for another ETR's more-specific. So an ITR is also remembered if the ETR has asked
 * for proxy replies, as long as the prefix can gain a more-specific.
 */

import type { Host } from "../host/host.ts";
import { type Correspondent, SmrPacer, type SmrRound, solicit } from "../host/solicit.ts";
import { NONE } from "../table/columns.ts";
import type { Journal } from "../table/journal.ts";
import { PrefixMap } from "../table/prefix-map.ts";
import { decodeFile, encodeFile } from "../table/state-file.ts";
import { type StoredTable, storedTable } from "../table/stored-table.ts";
import { Address, type AddressKey } from "../wire/address.ts";
import { NO_ADDRESS, readAddress, readEid, writeAddress, writeEid } from "../wire/afi.ts";
import { type Reader, WireError, type Writer } from "../wire/bytes.ts";
import { Prefix } from "../wire/prefix.ts";
import { digestOfAll, type Mapping } from "../wire/record.ts";

const FORMAT = { magic: "ITRASKED", version: 1 };

/** Pairs of a prefix and an ITR. Beyond this, the prefixes take turns to be forgotten. */
const MAX_REQUESTERS = 131_072;

interface Answered {
  readonly prefix: Prefix;
  digest: number;
  /** Never empty. */
  readonly itrs: Map<AddressKey, Correspondent>;
}

/** An answer, and the prefix to name in SMRs: its own, or the one more-specific that has changed. */
type Change = [answered: Answered, named: Prefix];

/** The present answer to `itr` for `prefix`, if a live ETR has registered `prefix` or `changed`. */
export type RegisteredAnswer = (
  prefix: Prefix,
  changed: Prefix,
  itr: Address,
) => Mapping[] | undefined;

export class Requesters {
  readonly #host: Host;
  readonly #journal: Journal;
  readonly #answer: RegisteredAnswer;
  readonly #byPrefix = new PrefixMap<Answered>();
  /** The answers that may have changed. */
  readonly #touched = new Map<Answered, Prefix>();
  readonly #pacer: SmrPacer;
  #size = 0;
  #revision = 0;
  #cursor = 0;
  #running = false;

  constructor(host: Host, journal: Journal, answer: RegisteredAnswer) {
    this.#host = host;
    this.#journal = journal;
    this.#answer = answer;
    this.#pacer = new SmrPacer(host.clock, "round-robin", () => this.#firstRound());
  }

  /** Compares every stored answer, as the last process may have died between a change and its SMRs. */
  start(): void {
    this.#running = true;
    if (this.#size === 0) return;
    this.#journal.listeners.add(this.#changed);
    for (const each of this.#byPrefix.values()) this.#touched.set(each, each.prefix);
    this.#pacer.changed();
  }

  stop(): void {
    this.#running = false;
    this.#journal.listeners.delete(this.#changed);
    this.#pacer.stop();
  }

  /** `itr` has been given `answer`, which has its best match last. */
  add(answer: readonly Mapping[], itr: Correspondent): void {
    const { eid } = answer.at(-1)!;
    let answered = this.#byPrefix.get(eid);
    if (answered?.itrs.has(itr.rloc.key)) return;
    if (!answered) {
      answered = { prefix: eid.masked(), digest: digestOfAll(answer), itrs: new Map() };
      this.#byPrefix.set(eid, answered);
      this.#journal.listeners.add(this.#changed);
    }
    answered.itrs.set(itr.rloc.key, itr);
    this.#size++;
    this.#markChanged(answered);
    this.#keepBound();
  }

  /** A row of the hand-over is an entry of the file. docs/protocol.md gives the layout. */
  readonly stored: StoredTable = storedTable({
    name: "requesters.snapshot",
    format: FORMAT,
    holds: "answers to ITRs",
    loadsAtOnce: true,
    ages: false,
    longestInterval: Infinity,
    counter: "requester_snapshots_written",
    revision: () => this.#revision,
    encode: (wallTime) => encodeFile(FORMAT, wallTime, this.#byPrefix.values(), writeAnswered),
    restore: (snapshot) =>
      decodeFile(snapshot, (reader) => this.#merge(readAnswered(reader)), () => {
        this.#keepBound();
        if (this.#running) this.start();
      }),
  }, {
    primary: {
      name: "requesters",
      table: this.#byPrefix.table,
      write: (writer, slot) => writeAnswered(writer, this.#byPrefix.at(slot)!),
    },
    replica: () => ({
      read: (reader) => {
        const answered = readAnswered(reader);
        this.#replace(answered);
        return this.#byPrefix.table.find(answered.prefix);
      },
      remove: (slot) => void this.#remove(this.#byPrefix.at(slot)),
    }),
  });

  /**
   * The file may be loaded late, when ITRs have been answered already. The saved digest is the older
   * one and is kept, so that a change since the save is noticed.
   */
  #merge(saved: Answered): true {
    for (const [key, itr] of this.#byPrefix.get(saved.prefix)?.itrs ?? []) saved.itrs.set(key, itr);
    this.#replace(saved);
    return true;
  }

  #replace(answered: Answered): void {
    this.#remove(this.#byPrefix.get(answered.prefix));
    this.#byPrefix.set(answered.prefix, answered);
    this.#size += answered.itrs.size;
    this.#revision++;
  }

  #markChanged({ prefix }: Answered): void {
    this.#byPrefix.table.markChanged(this.#byPrefix.table.find(prefix));
    this.#revision++;
  }

  #keepBound(): void {
    while (this.#size > MAX_REQUESTERS) {
      this.#cursor = (this.#cursor + 1) % this.#byPrefix.table.slotLimit;
      const forgotten = this.#remove(this.#byPrefix.at(this.#cursor));
      this.#host.stats.counters.requesters_forgotten += forgotten;
    }
  }

  /** Returns the number of ITRs that had the answer. */
  #remove(answered: Answered | undefined): number {
    if (!answered) return 0;
    this.#byPrefix.delete(answered.prefix);
    this.#touched.delete(answered);
    this.#size -= answered.itrs.size;
    this.#revision++;
    return answered.itrs.size;
  }

  /**
   * Marks the answers that cover `prefix` for comparison. The registry is in the midst of a change,
   * so it is not read yet. Answers inside `prefix` are left alone: after a restart, a covering
   * prefix may merely register before its more-specifics.
   */
  readonly #changed = (prefix: Prefix): void => {
    const { table } = this.#byPrefix;
    for (let slot = table.match(prefix); slot !== NONE; slot = table.parentOf(slot)) {
      const answered = this.#byPrefix.at(slot)!;
      const isSole = this.#touched.get(answered)?.equals(prefix) ?? true;
      const isInside = prefix.length > answered.prefix.length;
      this.#touched.set(answered, isSole && isInside ? prefix.masked() : answered.prefix);
    }
    if (this.#touched.size > 0) this.#pacer.changed();
  };

  /** Each step compares one answer, or solicits one ITR. */
  *#firstRound(): SmrRound {
    const changes: Change[] = [];
    // The widest prefixes come first, and skip the ITRs that a more-specific will solicit.
    for (const answered of [...this.#touched.keys()].reverse()) {
      yield;
      const named = this.#touched.get(answered);
      if (!named) continue;
      this.#touched.delete(answered);
      const [{ rloc }] = answered.itrs.values();
      const answer = this.#answer(answered.prefix, named, rloc);
      if (!answer || digestOfAll(answer) === answered.digest) continue;
      if (named === answered.prefix) this.#remove(answered);
      else {
        answered.digest = digestOfAll(answer);
        this.#markChanged(answered);
      }
      changes.push([answered, named]);
      yield* this.#solicit([[answered, named]]);
    }
    if (changes.length > 0) return this.#solicit(changes);
  }

  /** Passes over the ITRs that have asked again. */
  *#solicit(changes: readonly Change[]): SmrRound {
    for (const [{ itrs }, named] of changes) {
      for (const { rloc, eid } of itrs.values()) {
        if (this.#byPrefix.get(named)?.itrs.has(rloc.key)) continue;
        this.#host.stats.counters.smrs_sent += solicit(this.#host, rloc, named, eid);
        yield;
      }
    }
  }
}

function writeAnswered(writer: Writer, { prefix, digest, itrs }: Answered): void {
  writeEid(writer.u8(prefix.length), prefix);
  writer.u32(digest).u32(itrs.size);
  for (const { rloc, eid } of itrs.values()) {
    writeAddress(writer, rloc);
    writeEid(writer, eid ?? NO_ADDRESS);
  }
}

function readAnswered(reader: Reader): Answered {
  const [prefix, digest] = [readEid(reader, reader.u8()), reader.u32() | 0];
  const itrs = new Map<AddressKey, Correspondent>();
  for (let count = reader.u32(); count > 0; count--) {
    const [rloc, eid] = [readAddress(reader), readEid(reader)];
    if (!(rloc instanceof Address)) throw new WireError("malformed", "an ITR has no address");
    itrs.set(rloc.key, { rloc, eid: eid instanceof Prefix ? eid : undefined });
  }
  if (!(prefix instanceof Prefix) || itrs.size === 0) {
    throw new WireError("malformed", "an answer has no prefix, or no ITR");
  }
  return { prefix, digest, itrs };
}
