/** Keeps the database registered with one Map-Server (reliable transport draft, section 7.2). */

import { Backoff } from "../host/backoff.ts";
import { coalesced, Timer } from "../host/clock.ts";
import { type Host, jittered } from "../host/host.ts";
import { ReliableSession } from "../session/reliable-session.ts";
import { REGISTRATION_GRACE } from "../table/short-ttl.ts";
import type { Eid } from "../wire/afi.ts";
import { nameOf } from "../wire/bytes.ts";
import type { MapNotify } from "../wire/map-register.ts";
import { Prefix } from "../wire/prefix.ts";
import { isMapping, type Mapping, type MappingRecord, sameRecord } from "../wire/record.ts";
import {
  type Group,
  groupOf,
  groupsIn,
  type Refresh,
  RefreshScope,
  RejectReason,
  type ReliableMessage,
} from "../wire/reliable.ts";
import type { Validity } from "./away-list.ts";
import { type MemberEvents, MemberList } from "./member-list.ts";
import { RegisterWriter } from "./register-writer.ts";
import type { MapServerSettings } from "./settings.ts";
import { type Action, type Event, inScope, type State, TRANSITIONS } from "./state-table.ts";
import { UdpRegistration } from "./udp-registration.ts";

export interface Entry {
  record: Mapping;
  state: State;
  /** The reason of a rejection. */
  problem?: string;
  /** When the Map-Server last accepted the record. */
  confirmedAt?: number;
}

/** Registrations in a session that may await their answer at once. */
const WINDOW = 1024;

/** The session is reset if a Refresh or an ACK is outstanding for this long (section 7.3). */
const ANSWER_TIMEOUT = 10_000;

/** The waits before authenticating for a new session double between these. */
const FIRST_RECONNECT = 250;
const LAST_RECONNECT = 60_000;

export interface LinkEvents extends MemberEvents {
  /** The `Validity` that came with the session's notifications has changed. */
  sessionEnded(): void;
  /** `record` is what the Map-Server answers for a prefix of ours, or for a more-specific. */
  notified(record: Mapping, validity: Validity): void;
}

export class ServerLink {
  /** By prefix. */
  readonly entries: Map<string, Entry> = new Map();
  readonly members: MemberList;
  readonly udp: UdpRegistration;
  /** The session is up: the Map-Server has sent its first Refresh. */
  up = false;
  /** Sessions in a row that the Map-Server has offered, and that did not come up. */
  failedSessions: { readonly tries: number; readonly reason: string } | undefined;
  /** When the next periodic Map-Register is due. The time lies in the past during a long session. */
  nextRegisterAt = Infinity;

  readonly #host: Host;
  readonly #events: LinkEvents;
  readonly #writer: RegisterWriter;
  readonly #periodic: Timer;
  readonly #watchdog: Timer;
  readonly #reconnect: Timer;
  readonly #pumpSoon: () => void;
  readonly #unsent = new Set<Entry>();
  readonly #unanswered = new Set<Entry>();
  #session: ReliableSession | undefined;
  /** Shared by the notifications of the present session. */
  #validity = { trustedUntil: Infinity, lost: false };
  readonly #backoff = new Backoff(FIRST_RECONNECT, LAST_RECONNECT);

  constructor(host: Host, settings: MapServerSettings, events: LinkEvents) {
    const { clock } = host;
    this.#host = host;
    this.#events = events;
    this.#writer = new RegisterWriter(host, settings);
    this.udp = new UdpRegistration(host, this.#writer);
    this.members = new MemberList(host, events);
    this.#periodic = new Timer(clock, () => this.#registerAll(false));
    this.#reconnect = new Timer(clock, () => this.#registerAll(true));
    this.#watchdog = new Timer(clock, () => this.#session?.reset("the Map-Server does not answer"));
    this.#pumpSoon = coalesced(clock, () => this.#pump());
  }

  get settings(): MapServerSettings {
    return this.#writer.settings;
  }

  get pending(): boolean {
    return this.udp.pending || this.#reconnect.running && !this.failedSessions;
  }

  /** Takes the settings and the database, at start and after each reload. */
  configure(settings: MapServerSettings, database: readonly Mapping[]): void {
    const before = this.settings;
    this.#writer.settings = settings;
    // Another port means another Map-Server, so it counts like another key.
    const rekeyed = !settings.key.equals(before.key) || settings.port !== before.port;
    if (rekeyed) this.udp.rekeyed();
    if (rekeyed || !settings.reliable) this.#session?.reset("its settings have changed");
    const newFlags = rekeyed || settings.proxyReply !== before.proxyReply ||
      settings.merge !== before.merge || settings.reliable !== before.reliable;

    const gone = new Map(this.entries);
    for (const record of database) {
      let entry = this.entries.get(record.eid.key);
      gone.delete(record.eid.key);
      if (!entry) {
        this.entries.set(record.eid.key, entry = { record, state: "NoState" });
        this.#fire(entry, this.up ? "creationWhileUp" : "creationWhileDown");
      } else if (newFlags || !sameRecord(entry.record, record)) {
        entry.record = record;
        this.#fire(entry, "change");
      }
    }
    for (const entry of gone.values()) this.#fire(entry, "deletion");

    const groups = [...database.map(({ eid }) => groupOf(eid)), ...this.#staticGroups()];
    this.members.want(settings.membership ? groups : []);
    if (this.up) this.#subscribe();
    else if (database.length === 0) this.#registerAll(true);
  }

  /** The path to the Map-Server has changed. Without a session, everything is registered again now. */
  retry(): void {
    if (this.up) return;
    this.#backoff.reset();
    this.#reconnect.stop();
    this.#registerAll(true);
  }

  /** Brings the next periodic Map-Register forward to `time`, unless that has passed. */
  registerBy(time: number): void {
    const wait = time - this.#host.clock.now();
    if (!this.#periodic.running || wait <= 0 || time >= this.nextRegisterAt) return;
    this.nextRegisterAt = time;
    this.#periodic.start(wait);
  }

  /** Withdraws prefixes that a predecessor has registered, and that the database no longer has. */
  withdraw(records: readonly Mapping[]): void {
    for (const record of records) this.udp.send({ ...record, ttl: 0 }, true);
  }

  /** Ends the link; with `deregister`, after withdrawing every prefix. */
  stop(deregister: boolean): void {
    const { address, port } = this.settings;
    const withdrawals = deregister ? Array.from(this.entries.values(), withdrawal) : [];
    const runs = this.#writer.pack([...this.udp.stop(), ...this.up ? [] : withdrawals]);
    for (const run of runs) this.#host.send(this.#writer.write(run, "farewell"), address, port);
    if (this.up) { for (const record of withdrawals) this.#sendInSession(record); }
    this.#session?.finish();
    this.#session = undefined;
    this.#unsent.clear();
    this.#validity.trustedUntil = -Infinity;
    this.#events.sessionEnded();
    this.members.attach();
    for (const timer of [this.#periodic, this.#watchdog, this.#reconnect]) timer.stop();
  }

  takeNotify(bytes: Uint8Array, notify: MapNotify): void {
    const taken = this.udp.takeNotify(bytes, notify);
    if (taken === "unsolicited") {
      const trustedUntil = this.#host.clock.now() + REGISTRATION_GRACE;
      for (const record of notify.records) this.#notified(record, { trustedUntil });
    }
    if (typeof taken !== "object") return;
    for (const { eid } of taken) {
      const entry = this.entries.get(eid.key);
      if (entry) entry.confirmedAt = this.#host.clock.now();
    }
    const { reliable, requireRBit, address, port } = this.settings;
    const offered = reliable && (notify.reliable || !requireRBit);
    if (!offered && !this.udp.offer.withheld || !reliable) this.failedSessions = undefined;
    if (!offered || this.#session || this.#reconnect.running) return;
    const stream = this.#host.connect(address, port);
    stream.outlive?.();
    this.#session = new ReliableSession(this.#host, stream, {
      message: (message) => this.#receive(message),
      down: (reason) => this.#sessionDown(reason),
    });
    this.#watchdog.start(ANSWER_TIMEOUT);
  }

  #fire(entry: Entry, event: Event): void {
    const transition = TRANSITIONS[entry.state][event];
    if (!transition) return;
    const [state, action] = transition;
    entry.state = state;
    // A Refresh for rejected prefixes keeps the reason, so that the same rejection is logged only
    // once.
    if (state !== "Reject" && event !== "refreshRejected") entry.problem = undefined;
    if (state === "NoState") this.entries.delete(entry.record.eid.key);
    if (state !== "AckWait") this.#unanswered.delete(entry);
    if (state === "NoState" || state === "Periodic") this.#unsent.delete(entry);
    if (action) this.#perform(action, entry, event !== "timer");
  }

  /** All prefixes share one periodic timer, so that they travel packed. */
  #perform(action: Action, entry: Entry, news: boolean): void {
    if (action === "A1") this.udp.send(entry.record, news);
    if (action === "A1" || action === "A5") this.#startPeriodic();
    else if (action === "A3") this.udp.send(withdrawal(entry), news);
    else if (action === "A4") this.#periodic.stop();
    else if (action === "A6") this.#sendInSession(withdrawal(entry));
    else {
      this.#unsent.add(entry);
      this.#pumpSoon();
    }
  }

  #startPeriodic(): void {
    if (this.#periodic.running) return;
    const wait = jittered(this.#host, this.settings.interval);
    this.nextRegisterAt = this.#host.clock.now() + wait;
    this.#periodic.start(wait);
  }

  #registerAll(news: boolean): void {
    for (const entry of this.entries.values()) this.#fire(entry, news ? "change" : "timer");
    if (this.entries.size > 0 || this.#staticGroups().length === 0) return;
    this.udp.send(undefined, news);
    this.#startPeriodic();
  }

  #staticGroups(): Group[] {
    return this.settings.memberOf.flatMap(groupsIn);
  }

  #subscribe(): void {
    for (const group of this.#staticGroups()) this.members.subscribe(group);
    for (const { state, record } of this.entries.values()) {
      if (state === "Stable") this.members.subscribe(groupOf(record.eid));
    }
  }

  #pump(): void {
    for (const entry of this.#unsent) {
      if (this.#unanswered.size >= WINDOW) break;
      this.#unsent.delete(entry);
      if (entry.state === "AckWait") this.#unanswered.add(entry);
      this.#sendInSession(entry.record);
    }
    if (this.#unanswered.size > 0) this.#watchdog.ensure(ANSWER_TIMEOUT);
  }

  #sendInSession(record: Mapping): void {
    this.#session!.send({ kind: "registration", mapRegister: this.#writer.write([record], "tcp") });
    this.#host.stats.counters.reliable_registrations_sent++;
  }

  #receive(message: ReliableMessage): boolean {
    if ("group" in message) return this.members.receive(message);
    if (message.kind === "refresh") this.#refresh(message);
    else if (message.kind === "ack") this.#answered(message.eid);
    else if (message.kind === "rejection") this.#answered(message.eid, message.reason);
    else if (message.kind === "notification") this.#notified(message.record, this.#validity);
    else return false;
    return true;
  }

  #notified(record: MappingRecord, validity: Validity): void {
    const locators = record.locators.rlocs().join(", ");
    this.#host.stats.counters.mapping_notifications_received++;
    const message = `${this.settings.address} maps ${record.eid} to ${locators || "nothing"}`;
    this.#host.log("mapping_notified", message);
    if (isMapping(record)) this.#events.notified(record, validity);
  }

  /** Section 7.2.2: periodic registration goes on until the first Refresh. */
  #refresh(refresh: Refresh): void {
    const first = !this.up;
    if (first) {
      this.up = true;
      this.failedSessions = undefined;
      this.#watchdog.stop();
      this.#periodic.stop();
      this.#host.log("session_up", `session with Map-Server ${this.settings.address} is up`);
      for (const record of this.udp.stop(true)) this.#sendInSession(record);
      this.members.attach(this.#session);
      for (const group of this.#staticGroups()) this.members.subscribe(group);
      for (const entry of this.entries.values()) this.#fire(entry, "sessionUp");
    }
    const exact = !first && refresh.scope === RefreshScope.exact && refresh.prefix;
    for (const entry of exact ? [this.entries.get(exact.key)] : this.entries.values()) {
      if (!entry || !first && !inScope(refresh, entry.record.eid)) continue;
      this.#fire(entry, refresh.rejectedOnly && !first ? "refreshRejected" : "refresh");
    }
  }

  /** Takes an ACK or a rejection. Each names the prefix that it answers, not the message. */
  #answered(eid: Eid, rejection?: number): void {
    const entry = eid instanceof Prefix ? this.entries.get(eid.key) : undefined;
    if (!entry || !this.up) return;
    this.#backoff.reset();
    this.#fire(entry, rejection === undefined ? "ack" : "rejection");
    if (rejection !== undefined) {
      const problem = nameOf(RejectReason, rejection);
      const message = `${this.settings.address} rejects ${eid}: ${problem}`;
      if (problem !== entry.problem) this.#host.log("registration_refused", message);
      entry.problem = problem;
    } else if (entry.state === "Stable") {
      entry.confirmedAt = this.#host.clock.now();
      this.members.subscribe(groupOf(entry.record.eid), true);
    }
    this.#watchdog.stop();
    this.#pumpSoon();
  }

  #sessionDown(reason: string): void {
    const [host, backoff] = [this.#host, this.#backoff];
    if (this.up || backoff.failures === 0) {
      host.log("session_down", `no session with Map-Server ${this.settings.address}: ${reason}`);
    }
    if (this.up && this.entries.size === 0) backoff.failures = Math.min(backoff.failures, 2);
    if (!this.up) this.failedSessions = { tries: (this.failedSessions?.tries ?? 0) + 1, reason };
    this.up = false;
    this.#session = undefined;
    this.#validity.trustedUntil = host.clock.now() + REGISTRATION_GRACE;
    this.#validity.lost = true;
    this.#validity = { trustedUntil: Infinity, lost: false };
    this.#events.sessionEnded();
    this.#watchdog.stop();
    this.members.attach();
    for (const entry of this.entries.values()) this.#fire(entry, "sessionDown");
    // Section 5: a new session needs a new UDP exchange. Waiting a period would leave a restarted
    // Map-Server empty for that long.
    this.#reconnect.start(jittered(host, backoff.next()));
  }
}

function withdrawal({ record }: Entry): Mapping {
  return { ...record, ttl: 0 };
}
