/** Sends Map-Registers over UDP: paced, and repeated until notified (RFC 9301 section 5.7). */

import { Backoff } from "../host/backoff.ts";
import { Timer } from "../host/clock.ts";
import { count } from "../host/counts.ts";
import { type Host, jittered } from "../host/host.ts";
import { encodeMapNotify, isSignedBy, type MapNotify } from "../wire/map-register.ts";
import { isMapping, type Mapping, sameRecord } from "../wire/record.ts";
import type { RegisterWriter } from "./register-writer.ts";
import { SessionOffer } from "./session-offer.ts";
import { explainSilence, type Heard } from "./silence.ts";

const FIRST_RETRY = 1000;
const LAST_RETRY = 60_000;

/** Datagrams sent back to back, and the pause after them. */
const BURST = 32;
const PACE = 10;

/** A deregistration is not periodic, so it is given up once the Map-Server would time it out. */
const MAX_WITHDRAWAL_TRIES = 8;

/** Waits up to this length have no jitter, so that the first try without the r bit comes after 3 s. */
const LAST_EXACT_RETRY = 2000;

/** A record is overdue once tries with the r bit and without it have gone unanswered. */
const OVERDUE = 3600;

/** A Map-Server that leaves a record unanswered for this long may have moved. */
const SILENT = 6000;

/** How often overdue records are looked for, while any record is unconfirmed. */
const REPORT_INTERVAL = 500;

interface Unconfirmed {
  readonly record: Mapping;
  /** Since when the prefix has waited for a Map-Notify, in this form or an earlier one. */
  readonly since: number;
  /** The nonce that the record first went out with. An answer to that or a later one confirms it. */
  firstNonce: bigint | undefined;
  /** The record waits to be sent. */
  due: boolean;
  tries: number;
}

/** What a Map-Notify was: unsolicited, or an answer with the records that it confirms. */
export type Notified = "unsolicited" | readonly Mapping[];

export class UdpRegistration {
  readonly offer: SessionOffer;

  readonly #host: Host;
  readonly #writer: RegisterWriter;
  /** By prefix. */
  readonly #unconfirmed = new Map<string, Unconfirmed>();
  readonly #pacer: Timer;
  readonly #retry: Timer;
  readonly #reporter: Timer;
  readonly #backoff = new Backoff(FIRST_RETRY, LAST_RETRY);
  /** The wait between the present try and the next. */
  #wait = this.#backoff.next();
  /** The state of the Map-Register without records by which a static member authenticates. */
  #emptyRegister: "due" | "sent" | undefined;
  #emptyRegisterSince = Infinity;
  /** The highest nonce that has been answered. */
  #answered = 0n;
  #heard: Heard = {};
  #warned = false;

  constructor(host: Host, writer: RegisterWriter) {
    this.#host = host;
    this.#writer = writer;
    this.offer = new SessionOffer(host, writer);
    this.#pacer = new Timer(host.clock, () => this.#flush());
    this.#retry = new Timer(host.clock, () => this.#repeat());
    this.#reporter = new Timer(host.clock, () => this.#report());
  }

  /** Sends `record`, or else an empty Map-Register. `news` restarts the back-off. */
  send(record: Mapping | undefined, news: boolean): void {
    if (record) this.#enqueue(record);
    else {
      if (!this.#emptyRegister) this.#emptyRegisterSince = this.#host.clock.now();
      this.#emptyRegister = "due";
    }
    this.#reporter.ensure(OVERDUE);
    if (news) {
      this.#backoff.reset();
      this.#wait = this.#backoff.next();
      this.#retry.stop();
    }
    this.#pacer.ensure(0);
  }

  /** An answer is awaited. */
  get pending(): boolean {
    return this.#emptyRegister !== undefined || this.#waiting(0).length > 0;
  }

  get silent(): boolean {
    return this.#waiting(SILENT).length > 0;
  }

  /**
   * Stops sending; with `inSession`, because a session takes over. Returns the deregistrations that
   * have not been confirmed.
   */
  stop(inSession = false): Mapping[] {
    const records = Array.from(this.#unconfirmed.values(), ({ record }) => record);
    this.#unconfirmed.clear();
    this.#emptyRegister = undefined;
    if (inSession) this.#report();
    for (const timer of [this.#pacer, this.#retry, this.#reporter]) timer.stop();
    this.offer.reset();
    this.#warned = false;
    return records.filter(({ ttl }) => ttl === 0);
  }

  /** Forgets the Map-Notifies that came under the previous key. */
  rekeyed(): void {
    this.#heard = {};
  }

  /** The likely reason why the record for `eid` has not been confirmed. */
  explain({ eid }: Mapping): string {
    const since = this.#unconfirmed.get(eid.key)?.since ?? Infinity;
    return explainSilence(this.#writer.settings, this.#heard, since);
  }

  /** How many registrations are overdue, and the likely reason for the first of them. */
  unanswered(): { unconfirmed: number; problem: string | null } {
    const overdue = this.#waiting(OVERDUE);
    if (overdue[0]) return { unconfirmed: overdue.length, problem: this.explain(overdue[0]) };
    const ignored = this.#emptyRegister &&
      this.#emptyRegisterSince <= this.#host.clock.now() - OVERDUE;
    return {
      unconfirmed: 0,
      problem: ignored
        ? explainSilence(this.#writer.settings, this.#heard, this.#emptyRegisterSince)
        : null,
    };
  }

  /** Returns undefined if the Map-Notify is dropped. */
  takeNotify(bytes: Uint8Array, notify: MapNotify): Notified | undefined {
    const { stats, clock } = this.#host;
    const { key, address, port } = this.#writer.settings;
    if (!isSignedBy(key, bytes, notify)) {
      stats.drops.bad_auth++;
      if (this.#writer.issued(notify.nonce)) this.#heard.wrongKeyAt = clock.now();
    } else if (this.#writer.issued(notify.nonce)) return this.#takeAnswer(notify);
    else {
      // Section 5.7: an unsolicited Map-Notify is repeated until it is acknowledged.
      const ack = encodeMapNotify({ ...notify, auth: key.blank(notify.auth.algorithm), ack: true });
      this.#host.send(key.sign(ack), address, port);
      return "unsolicited";
    }
    return undefined;
  }

  #enqueue(record: Mapping): void {
    const old = this.#unconfirmed.get(record.eid.key);
    this.#unconfirmed.set(record.eid.key, {
      record,
      since: old?.record.ttl ? old.since : this.#host.clock.now(),
      firstNonce: old && sameRecord(old.record, record) ? old.firstNonce : undefined,
      due: true,
      tries: 0,
    });
    this.offer.replace(record);
  }

  /** One Map-Register may have many answers: lispers.net sends one for each record. */
  #takeAnswer({ nonce, records }: MapNotify): Mapping[] | undefined {
    const host = this.#host;
    const confirmed: Mapping[] = [];
    for (const { eid } of records.filter(isMapping)) {
      const entry = this.#unconfirmed.get(eid.key);
      if (entry?.firstNonce === undefined || nonce < entry.firstNonce) continue;
      this.#unconfirmed.delete(eid.key);
      confirmed.push(entry.record);
    }
    if (nonce > this.#answered) this.#answered = nonce;
    else if (confirmed.length === 0 && !this.offer.isOffer(nonce)) {
      host.stats.drops.unknown_nonce++;
      return undefined;
    }
    this.#emptyRegister = undefined;
    this.#heard.answerAt = host.clock.now();
    this.offer.answered(nonce, confirmed[0]);
    if (this.#unconfirmed.size === 0) this.#report();
    return confirmed;
  }

  #flush(): void {
    const host = this.#host;
    const { address, port } = this.#writer.settings;
    const due: Mapping[] = [];
    for (const entry of this.#unconfirmed.values()) if (entry.due) due.push(entry.record);
    const runs = this.#writer.pack(due);
    if (this.#emptyRegister === "due") runs.unshift([]);
    this.#emptyRegister &&= "sent";
    for (const run of runs.slice(0, BURST)) {
      host.send(this.#writer.write(run, this.offer.sending() ? "udp" : "plain"), address, port);
      host.stats.counters.map_registers_sent++;
      for (const { eid } of run) {
        const entry = this.#unconfirmed.get(eid.key)!;
        entry.due = false;
        entry.firstNonce ??= this.#writer.nonce;
      }
    }
    const wait = this.#wait;
    if (runs.length > BURST) this.#pacer.start(PACE);
    else this.#retry.ensure(wait <= LAST_EXACT_RETRY ? wait : 2 * wait - jittered(host, wait));
  }

  #repeat(): void {
    this.#emptyRegister &&= "due";
    for (const [key, entry] of this.#unconfirmed) {
      entry.due = true;
      const givenUp = entry.record.ttl === 0 && ++entry.tries >= MAX_WITHDRAWAL_TRIES;
      if (givenUp) this.#unconfirmed.delete(key);
    }
    const settled = this.#unconfirmed.size === 0 && !this.#emptyRegister;
    if (settled) this.#backoff.reset();
    this.#wait = this.#backoff.next();
    if (!settled) this.#pacer.ensure(0);
  }

  /** The registrations that have waited for `time` or longer. */
  #waiting(time: number): Mapping[] {
    const limit = this.#host.clock.now() - time;
    return this.#unconfirmed.values().filter(({ record, since }) =>
      record.ttl > 0 && since <= limit
    )
      .map(({ record }) => record).toArray();
  }

  /** Logs once when registrations become overdue, and once when none is any more. */
  #report(): void {
    if (this.#unconfirmed.size > 0 || this.#emptyRegister) this.#reporter.start(REPORT_INTERVAL);
    else this.#reporter.stop();
    const { unconfirmed, problem } = this.unanswered();
    if (this.#warned === (problem !== null)) return;
    this.#warned = !this.#warned;
    const server = `Map-Server ${this.#writer.settings.address}`;
    if (!this.#warned) {
      return this.#host.log("registration_answered", `no registration with ${server} is overdue`);
    }
    const first = this.#waiting(OVERDUE)[0]?.eid ?? "this member";
    const what = unconfirmed > 1 ? `${first} and ${count(unconfirmed - 1)} more` : first;
    this.#host.log("registration_unanswered", `${server} does not confirm ${what}: ${problem}`);
  }
}
