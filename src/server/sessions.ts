/** The Map-Server's reliable-transport sessions (reliable transport draft, sections 5 and 7.3). */

import { BoundedMap } from "../host/bounded-map.ts";
import { Timer } from "../host/clock.ts";
import { type Host, randomNonce, type Stream } from "../host/host.ts";
import type { SessionListener } from "../session/acceptor.ts";
import { ReliableSession } from "../session/reliable-session.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import type { Key } from "../wire/auth.ts";
import { WireError } from "../wire/bytes.ts";
import {
  decodeMapRegister,
  encodeMapNotify,
  type MapRegister,
  type XtrIdentity,
} from "../wire/map-register.ts";
import { Prefix } from "../wire/prefix.ts";
import type { Mapping } from "../wire/record.ts";
import { RefreshScope, type ReliableMessage, wrapped } from "../wire/reliable.ts";
import type { Denial } from "./admission.ts";
import type { Membership } from "./membership.ts";
import type { RegisterQueue } from "./register-queue.ts";
import { awaitReplacement, type Lease, type LeaseState } from "./registration.ts";
import type { Configured, ServerSettings } from "./settings.ts";

/** How long after its UDP Map-Register an ETR may connect. */
const CONNECT_WINDOW = 60_000;
const MAX_AUTHENTICATED = 16_384;

/**
 * A new session needs a Map-Register after the old session's end (section 5). But we may learn of
 * that end late, from a TCP reset when the ETR's link returns. So a Map-Register counts too if it
 * came at most this long before.
 */
const LATE_RESET_WINDOW = 5000;

const NO_IDENTITY: XtrIdentity = { xtrId: new Uint8Array(16), siteId: 0n };

/**
 * An ETR does not withdraw a rejected prefix, so it is asked this often to register such prefixes
 * again. A refusal that is not repeated then leaves the status.
 */
const REJECTED_REFRESH_INTERVAL = 60_000;

/** What a session needs of the registrar. */
export interface RegistrationHandler {
  readonly queue: Pick<RegisterQueue, "supersede">;
  /** Returns the site of the one record in `message`, or why it is rejected. */
  overSession(
    bytes: Uint8Array,
    message: MapRegister,
    from: Address,
    lease: Lease,
  ): string | Denial;
}

/** Where a session hands what it receives. */
export interface SessionOwner extends Configured {
  readonly registrar: RegistrationHandler;
  readonly membership: Membership;
}

/** One ETR's session, which is also the lease of the registrations made in it. */
export class EtrSession implements Lease {
  until = Infinity;
  state: LeaseState = "connected";
  readonly address: Address;
  readonly since: number;
  /** The sites with whose keys the ETR has signed. Undefined stands for a static member's key. */
  readonly sites: Set<string | undefined> = new Set();
  /**
   * The `Registrant.id`s that have registered in this session, and the time of the last
   * registration.
   */
  readonly registrants: Set<string> = new Set();
  registeredAt = 0;
  hasRejections = false;
  readonly link: ReliableSession;

  readonly #host: Host;
  readonly #server: SessionOwner;
  readonly #rejectedRefresh: Timer;

  constructor(host: Host, server: SessionOwner, stream: Stream, down: (reason: string) => void) {
    this.#host = host;
    this.#server = server;
    this.address = stream.remote;
    this.since = host.clock.now();
    this.#rejectedRefresh = new Timer(host.clock, () => this.retryRejected());
    this.link = new ReliableSession(host, stream, {
      message: (message, id) => this.#receive(message, id),
      down: (reason) => {
        this.#rejectedRefresh.stop();
        down(reason);
      },
    });
  }

  send(message: ReliableMessage): void {
    this.link.send(message);
  }

  reject(eid: Eid, reason: number): void {
    this.hasRejections = true;
    this.#rejectedRefresh.ensure(REJECTED_REFRESH_INTERVAL);
    this.send({ kind: "rejection", reason, eid: inLcaf(eid) });
  }

  /** Asks the ETR to register again the rejected prefixes that it still has. */
  retryRejected(): void {
    if (!this.hasRejections) return;
    this.hasRejections = false;
    this.send({ kind: "refresh", scope: RefreshScope.all, rejectedOnly: true });
  }

  stop(): void {
    this.#rejectedRefresh.stop();
    this.link.finish();
  }

  notify(record: Mapping, key: Key, identity: XtrIdentity = NO_IDENTITY): void {
    const fields = { nonce: randomNonce(this.#host), auth: key.blank(), records: [record] };
    const mapNotify = this.#server.settings.fullNotifications
      ? key.sign(encodeMapNotify(fields))
      : undefined;
    this.send({ kind: "notification", identity, record, mapNotify });
  }

  #receive(message: ReliableMessage, id: number): boolean {
    if ("group" in message) return this.#server.membership.receive(this, message, id);
    if (message.kind !== "registration") return false;
    const register = decodeMapRegister(message.mapRegister);
    if (register.records.length !== 1) {
      throw new WireError("malformed", "a registration in a session must hold one record");
    }
    this.#host.stats.counters.reliable_registrations_received++;
    const [{ eid }] = register.records;
    const site = this.#server.registrar.overSession(
      message.mapRegister,
      register,
      this.address,
      this,
    );
    if (typeof site === "string") {
      this.sites.add(site);
      this.send({ kind: "ack", eid: inLcaf(eid) });
    } else this.reject(eid, site.reason);
    return true;
  }
}

export class Sessions implements SessionListener {
  readonly open: Map<AddressKey, EtrSession> = new Map();

  readonly #host: Host;
  readonly #server: SessionOwner;
  readonly #authenticated = new BoundedMap<AddressKey, { site?: string; at: number }>(
    MAX_AUTHENTICATED,
  );

  constructor(host: Host, server: SessionOwner) {
    this.#host = host;
    this.#server = server;
  }

  /** The session that `lease` belongs to, if that session is up. */
  byLease(lease: Lease | undefined): EtrSession | undefined {
    return lease instanceof EtrSession && this.open.get(lease.address.key) === lease
      ? lease
      : undefined;
  }

  /** `address` has authenticated over UDP, for `site` or as a static member. */
  expect(address: Address, site?: string): void {
    this.#authenticated.set(address.key, { site, at: this.#host.clock.now() });
  }

  expects(address: Address): boolean {
    return this.#authenticatedWithin(address, CONNECT_WINDOW);
  }

  accept(stream: Stream): void {
    const host = this.#host;
    const { remote } = stream;
    const { site } = this.#authenticated.get(remote.key)!;
    this.#authenticated.delete(remote.key);
    const before = this.open.get(remote.key);
    if (before) before.state = "replaced";
    before?.link.reset("the ETR opened a new session");
    if (this.open.size >= this.#server.settings.maxSessions) {
      host.stats.drops.connection_limit++;
      stream.handler = { data: () => {}, closed: () => {} };
      return stream.abort();
    }
    const session: EtrSession = new EtrSession(host, this.#server, stream, (reason) => {
      this.open.delete(remote.key);
      if (!this.#authenticatedWithin(remote, LATE_RESET_WINDOW)) {
        this.#authenticated.delete(remote.key);
      }
      this.#server.membership.forget(session);
      if (session.state === "replaced") return awaitReplacement(host.clock, this.#server, session);
      session.state = "disconnected";
      session.until = host.clock.now() + this.#server.settings.timeout;
      host.log("session_down", `session with ETR ${remote} is down: ${reason}`);
    });
    this.#server.registrar.queue.supersede(remote);
    session.sites.add(site);
    this.open.set(remote.key, session);
    host.log("session_up", `session with ETR ${remote} is ${before ? "renewed" : "up"}`);
    session.send({ kind: "refresh", scope: RefreshScope.all, rejectedOnly: false });
  }

  /** Section 7.3: new keys reset a session; other changes may let rejected prefixes in. */
  settingsChanged(before: ServerSettings): void {
    const { settings } = this.#server;
    this.#authenticated.clear();
    for (const session of this.open.values()) {
      const rekeyed = [...session.sites].some((site) => {
        const [old, now] = [before, settings].map((each) => keysOf(each, site, session.address));
        // The prefixes of a removed site are rejected, but the session stays, in case the site
        // returns.
        if (site !== undefined && (old.length === 0 || now.length === 0)) return false;
        return old.length !== now.length || old.some((key, index) => !key.equals(now[index]));
      });
      if (!settings.reliable) session.link.reset("reliable transport is switched off");
      else if (rekeyed) session.link.reset("its key has changed");
      else session.retryRejected();
    }
  }

  stop(): void {
    for (const session of this.open.values()) session.stop();
  }

  #authenticatedWithin({ key }: Address, time: number): boolean {
    return this.#host.clock.now() - (this.#authenticated.get(key)?.at ?? -Infinity) < time;
  }
}

function keysOf(settings: ServerSettings, site: string | undefined, address: Address): Key[] {
  const owners = site === undefined
    ? settings.members.filter((member) => member.address.equals(address))
    : settings.sites.filter(({ name }) => name === site);
  return owners.flatMap(({ keys }) => keys);
}

function inLcaf(eid: Eid): Eid {
  return eid instanceof Prefix ? wrapped(eid) : eid;
}
