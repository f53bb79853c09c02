/** Applies Map-Registers to the registry, and times registrations out (RFC 9301 section 8.2). */

import type { Host } from "../host/host.ts";
import { type Job, Jobs, Pause } from "../host/jobs.ts";
import { NONE } from "../table/columns.ts";
import type { Change } from "../table/journal.ts";
import { scan } from "../table/scan.ts";
import { SLICE } from "../table/state-file.ts";
import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import {
  decodeMapRegister,
  encodeMapNotify,
  isSignedBy,
  type MapRegister,
} from "../wire/map-register.ts";
import { type Mapping, MINUTE } from "../wire/record.ts";
import { RefreshScope } from "../wire/reliable.ts";
import { Admission, type Denial, type Grant, NO_ROOM, recheck } from "./admission.ts";
import { EtrNotifier } from "./etr-notifier.ts";
import { RegisterQueue } from "./register-queue.ts";
import { type Attributes, type Lease, STATIC } from "./registration.ts";
import type { Registry } from "./registry.ts";
import { removeSiblingCopy } from "./restored-registrations.ts";
import type { RegistrationHandler, Sessions } from "./sessions.ts";
import type { Configured, ServerSettings } from "./settings.ts";

const SWEEP_INTERVAL = 250;

/** The xTR-IDs that are remembered for one session, at most. */
const MAX_IDS = 64;

/** One slice of the sweep looks at this many rows, and changes this many, at most. */
const SWEEP_SHARE = 131_072;
const SWEEP_ACTIONS = 512;

/** An ETR that registers everything anew has finished after this much silence. */
const END_OF_ROUND = 3000;

/** The longest life that the T bit can ask for. */
const MAX_TTL_LEASE = 7 * 1440 * MINUTE;

/** A Map-Register is a periodic refresh if it comes within this range of its ETR's period. */
const [EARLY, LATE] = [0.7, 1.4];

/**
 * An ETR that has been silent for this many of its periods loses a prefix to any refresh of
 * another.
 */
const PERIODS_UNTIL_OVERDUE = 2.5;

/** RFC 9301 section 8.2 has a registration time out after three periods. */
const PERIODS_PER_TIMEOUT = 3;

export class Registrar implements RegistrationHandler {
  readonly admission: Admission;
  readonly notifier: EtrNotifier;
  /** Takes the Map-Registers that come over UDP. */
  readonly queue: RegisterQueue;

  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #sessions: Sessions;
  readonly #jobs: Jobs;
  /**
   * The records registered since the last slice of the sweep, and when they were last so many that
   * Map-Registers may have waited in the queue.
   */
  #records = 0;
  #busyAt = -Infinity;

  constructor(host: Host, server: Configured, registry: Registry, sessions: Sessions) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#sessions = sessions;
    this.admission = new Admission(host, server);
    this.notifier = new EtrNotifier(host, server, registry, sessions);
    this.queue = new RegisterQueue(host, this.#overUdp.bind(this));
    this.#jobs = new Jobs(host.clock);
  }

  start(): void {
    this.#jobs.every(SWEEP_INTERVAL, () => this.#sweep());
  }

  stop(): void {
    this.#jobs.stop();
    this.notifier.stop();
    this.queue.stop();
  }

  #overUdp(bytes: Uint8Array, from: Address, port: number, service?: Address): void {
    const host = this.#host;
    const { settings } = this.#server;
    const message = decodeMapRegister(bytes);
    host.stats.counters.map_registers_received++;
    const accepted: Mapping[] = [];
    let key: Key | undefined;
    let site: string | undefined;
    this.admission.verify(bytes, message, from, true).forEach((verdict, index) => {
      const denial = "why" in verdict ? verdict : this.#apply(verdict, message, undefined);
      if (denial) return this.admission.recordRefusal(message.records[index], from, denial);
      const grant = verdict as Grant;
      grant.registrant.service = service;
      key = grant.key;
      site = grant.site.name;
      accepted.push({
        ...grant.record,
        authoritative: false,
        locators: grant.record.locators.proxied(),
      });
    });
    if (message.records.length === 0) key = this.#memberKey(bytes, message, from);
    if (!key) return;
    const reliable = settings.reliable && message.reliable === true;
    if (reliable || settings.reliable && !settings.requireRBit) this.#sessions.expect(from, site);
    if (!message.wantNotify && !reliable) return;
    const { nonce, identity } = message;
    const auth = key.blank(message.auth.algorithm);
    const notify = key.sign(
      encodeMapNotify({ nonce, auth, records: accepted, identity, reliable }),
    );
    // RFC 9301 section 5 names the source port, and section 5.7 the control port.
    for (const each of new Set([port, host.controlPort])) host.send(notify, from, each, service);
  }

  overSession(
    bytes: Uint8Array,
    message: MapRegister,
    from: Address,
    lease: Lease,
  ): string | Denial {
    const [verdict] = this.admission.verify(bytes, message, from, false);
    const denial = "why" in verdict ? verdict : this.#apply(verdict, message, lease);
    if (!denial) return (verdict as Grant).site.name;
    const [record] = message.records;
    this.admission.recordRefusal(record, from, denial);
    // The ETR now counts the prefix as rejected, and will never withdraw its earlier registration.
    const slot = "instance" in record.eid ? this.#registry.table.find(record.eid) : NONE;
    for (const row of this.#registry.rowsOf(slot)) {
      if (this.#registry.leaseOf(row) === lease) this.#remove(row);
    }
    return denial;
  }

  /**
   * A job that applies the settings: it installs the static mappings, and removes the registrations
   * that the sites no longer allow. It ends early if the settings change again.
   */
  *applyingSettings(): Generator<void, void> {
    const { settings } = this.#server;
    let steps = 0;
    for (const _ of this.#reconcile(settings)) {
      if (++steps % SLICE === 0) yield;
      if (this.#server.settings !== settings) return;
    }
  }

  /**
   * Additions come before removals, and more-specifics before the prefixes that cover them, so that
   * every answer in between is right by the old settings or the new.
   */
  *#reconcile({ mappings }: ServerSettings): Generator<void, void> {
    const registry = this.#registry;
    const attributes = { registrant: STATIC, proxyReply: true, merge: false, lease: Infinity };
    const { rowLimit } = registry;
    const waiting: number[] = [];
    for (const slot of mappings.table.slots()) {
      if (waiting.length > 0 || !registry.put(mappings.recordAt(slot)!, attributes)) {
        waiting.push(slot);
      }
      yield;
    }
    for (let row = 0; row < rowLimit; row++, yield) {
      const registrant = registry.registrantOf(row);
      if (registrant === STATIC) this.#removeUnlisted(registry.slotOf(row));
      else if (registrant) this.#recheck(row);
    }
    for (const slot of waiting) {
      if (!registry.put(mappings.recordAt(slot)!, attributes)) this.#host.stats.drops.table_full++;
      yield;
    }
  }

  /**
   * Removes the static mapping in `slot` if the config no longer lists it. Unlisted mappings that
   * cover it go first, since they would otherwise answer for its addresses.
   */
  #removeUnlisted(slot: number): void {
    const registry = this.#registry;
    const { table } = registry;
    const isListed = (each: number): boolean =>
      this.#server.settings.mappings.table.find(table.prefixOf(each)) !== NONE;
    if (isListed(slot)) return;
    const rows: number[] = [];
    for (let each = slot; each !== NONE; each = table.parentOf(each)) {
      if (!isListed(each)) rows.unshift(registry.find(table.prefixOf(each), STATIC));
    }
    for (const row of rows) if (row !== NONE) registry.remove(row);
  }

  #recheck(row: number): void {
    const registry = this.#registry;
    const [record, { site, address }] = [registry.recordOf(row), registry.registrantOf(row)!];
    const denial = recheck(this.#server.settings, record, site!);
    if (!("why" in denial)) return;
    this.admission.recordRefusal(record, address!, denial);
    this.#sessions.byLease(registry.leaseOf(row))?.reject(record.eid, denial.reason);
    // The prefix has "lapsed": the ETR has not withdrawn it, and the site may only be mistyped.
    this.#remove(row, "lapsed");
  }

  /** A static member has nothing to register, so it authenticates with an empty Map-Register. */
  #memberKey(bytes: Uint8Array, message: MapRegister, from: Address): Key | undefined {
    const key = this.#server.settings.members.filter(({ address }) => address.equals(from))
      .flatMap(({ keys }) => keys).find((each) => isSignedBy(each, bytes, message));
    if (!key) this.#host.stats.drops.bad_auth++;
    return key;
  }

  #apply({ record, registrant }: Grant, message: MapRegister, lease?: Lease): Denial | undefined {
    const registry = this.#registry;
    const session = this.#sessions.byLease(lease);
    registrant.heardAt = this.#host.clock.now();
    if (session && session.registrants.size < MAX_IDS) session.registrants.add(registrant.id);
    if (session) session.registeredAt = registrant.heardAt;
    this.#records++;
    const life = message.useTtl
      ? Math.min(record.ttl * MINUTE, MAX_TTL_LEASE)
      : this.#server.settings.timeout;
    const attributes: Attributes = {
      registrant,
      proxyReply: message.proxyReply === true,
      merge: message.merge === true,
      lease: lease ?? registrant.heardAt + life,
    };
    const row = registry.find(record.eid, registrant);
    const unchanged = row !== NONE && registry.matches(row, record, attributes);
    const owner = row === NONE || lease ? undefined : this.#sessions.byLease(registry.leaseOf(row));
    this.admission.clearRefusal(record.eid, registrant.address!);
    if (owner && unchanged) return undefined;
    // A datagram may be older than what the session said, so the ETR is asked to register the
    // prefix again in the session.
    owner?.send({
      kind: "refresh",
      scope: RefreshScope.exact,
      rejectedOnly: false,
      prefix: record.eid,
    });
    if (record.ttl === 0) {
      if (row !== NONE) this.#remove(row);
      const before = this.notifier.activeEtrs(record.eid);
      if (removeSiblingCopy(registry, record)) {
        this.notifier.changed(record.eid, before, registrant);
      }
      return undefined;
    }
    return this.#put(record, attributes, row, unchanged) ? undefined : NO_ROOM;
  }

  /** `old` is the ETR's present row, or `NONE`. With `unchanged`, that row already equals `record`. */
  #put(record: Mapping, attributes: Attributes, old: number, unchanged: boolean): boolean {
    const registry = this.#registry;
    const { registrant } = attributes;
    const now = this.#host.clock.now();
    const lease = typeof attributes.lease === "number" ? undefined : attributes.lease;
    const isActive = unchanged && registry.answering(registry.slotOf(old)).includes(old);
    const periodic = isActive && !lease && !registry.leaseOf(old);
    const claims = unchanged && !isActive &&
      isClaim(registry, old, lease, now, this.#server.settings.timeout);
    if (unchanged && registry.leaseOf(old)?.state === "restored-in-round") registrant.roundAt = now;
    const changes = !unchanged || claims || !registry.isLive(old);
    const before = changes ? this.notifier.activeEtrs(record.eid) : [];
    if (!registry.put(record, attributes)) return false;
    const row = registry.find(record.eid, registrant);
    registry.markHeard(row, now, periodic ? now - registry.heardAt(row) : undefined);
    if (claims) registry.promote(row);
    if (changes) {
      removeSiblingCopy(registry, record);
      this.notifier.changed(record.eid, before, registrant);
    }
    if (lease) this.notifier.catchUp(row);
    return true;
  }

  #remove(row: number, change?: Change): void {
    const registry = this.#registry;
    const prefix = registry.table.prefixOf(registry.slotOf(row));
    const [before, registrant] = [this.notifier.activeEtrs(prefix), registry.registrantOf(row)];
    registry.remove(row, change);
    this.notifier.changed(prefix, before, registrant);
  }

  /**
   * Whether `row` is restored or disconnected, and its ETR has since registered all its prefixes
   * but this one. The ETR has then withdrawn the prefix, and the withdrawal was lost in a crash or
   * with the session.
   */
  #isOmitted(row: number, now: number): boolean {
    const lease = this.#registry.leaseOf(row);
    if (!lease || lease.until === Infinity || now - this.#busyAt < END_OF_ROUND) return false;
    const { id, address, roundAt } = this.#registry.registrantOf(row)!;
    const session = this.#sessions.open.get(address!.key);
    if (session?.registrants.has(id)) return now - session.registeredAt >= END_OF_ROUND;
    return lease.state === "restored-in-round" && now - (roundAt ?? Infinity) >= END_OF_ROUND;
  }

  /** One pass over the rows, which removes what has timed out and announces lost sessions. */
  *#sweep(): Job {
    const registry = this.#registry;
    let [now, actions] = [0, 0];
    const rows = {
      slotLimit: registry.rowLimit,
      has: (row: number) => registry.isExpiring(row, now),
    };
    const visit = (row: number): Pause | void => {
      if (actions === SWEEP_ACTIONS) return new Pause(0);
      if (this.#age(row, now)) actions++;
    };
    const pass = scan(rows, visit, SWEEP_SHARE, new Pause(SWEEP_INTERVAL));
    while (true) {
      [now, actions] = [this.#host.clock.now(), 0];
      if (this.#records > SLICE) this.#busyAt = now;
      this.#records = 0;
      const { done, value: pause } = pass.next();
      if (done) return;
      yield pause;
    }
  }

  /** Returns whether the row has changed. */
  #age(row: number, now: number): boolean {
    const registry = this.#registry;
    if (registry.expiryOf(row) <= now || this.#isOmitted(row, now)) {
      this.#remove(row, "lapsed");
      return true;
    }
    if (!registry.markDisconnected(row)) return false;
    const registrant = registry.registrantOf(row)!;
    this.notifier.changed(registry.recordOf(row).eid, [registrant], registrant);
    return true;
  }
}

/**
 * Tells a move from a refresh: whether a registration that only repeats `row` claims the prefix anew.
 * Without the merge bit, the ETR that claimed a prefix last has it. But an ETR that has lost the
 * prefix may go on refreshing it, in the very bytes with which it would claim it again.
 */
function isClaim(
  registry: Registry,
  row: number,
  lease: Lease | undefined,
  now: number,
  timeout: number,
): boolean {
  const before = registry.leaseOf(row);
  // A session sends no refreshes, so a repeat after one is a claim. A repeat that only renews a
  // restored or replaced lease is not.
  if (before) return before.state === "connected" || before.state === "disconnected";
  // A new session begins with a datagram, for which this question was decided already.
  if (lease) return false;
  const silence = (of: number): number =>
    (now - registry.heardAt(of)) / (registry.periodOf(of) || timeout / PERIODS_PER_TIMEOUT);
  const activeRow = registry.answering(registry.slotOf(row))[0] ?? NONE;
  const overdue = !registry.leaseOf(activeRow) && silence(activeRow) > PERIODS_UNTIL_OVERDUE;
  return overdue || silence(row) < EARLY || silence(row) > LATE;
}
