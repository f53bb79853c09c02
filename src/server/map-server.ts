/**
 * The Map-Server and Map-Resolver role (RFC 9301 section 8).
 *
 * The `Registry` holds one row for each prefix and ETR. Map-Registers reach it through the
 * `Registrar`, over UDP or in an ETR's reliable session (`Sessions`), once `Admission` has checked
 * the site, the key and the nonce. A row from UDP times out unless it is refreshed. Any other row
 * shares a `Lease`, whose states registration.ts lists.
 *
 * The `MapResolver` answers Map-Requests from the registry, or forwards them to an ETR. A change of
 * the registry is announced four ways: by Map-Notify to the other ETRs of the prefix
 * (`EtrNotifier`) and to subscribers (`Publisher`), by SMR to the ITRs that were answered in an
 * ETR's place (`Requesters`), and through the registry's journal to bulk clients that follow it.
 * `Membership` derives the RLOC membership from the same rows.
 *
 * At a restart, the sessions are lost and the registry starts empty. Then:
 *
 * - The state files are loaded, if there is a `state_dir`. Registrations are checked against the
 *   present sites, and come back as "restored": they are answered with a TTL of one minute.
 * - Each sibling Map-Server is copied (`Siblings`). Until the copies end or stall for a second, a
 *   Map-Request that would get a negative reply inside a site is deferred.
 * - The ETRs register again: at once if they have lost a session, or else at their next period. The
 *   `RegisterQueue` lets Map-Requests pass that burst.
 * - A restored registration that its ETR repeats is an ordinary one again. Any other is removed
 *   after `registration_timeout`, or 3 s after its ETR has registered everything else.
 * - Subscribers and remembered ITRs are told of each answer that differs from the one they have.
 *
 * In a hand-over, the successor gets the tables with their leases and times, and needs neither the
 * files nor the siblings. Only the TCP sessions end. Their registrations are "replaced", and so
 * stay in full use for 10 s while the ETRs reconnect.
 */

import type { Clock } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import { inSlices } from "../host/jobs.ts";
import type { Replier } from "../host/replier.ts";
import type { BulkTable } from "../session/bulk-transaction.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import { NONE } from "../table/columns.ts";
import type { StoredTable } from "../table/stored-table.ts";
import type { Selection } from "../table/table-export.ts";
import { type Address, isAmong } from "../wire/address.ts";
import type { Filter } from "../wire/filter.ts";
import { FilterCode } from "../wire/map-bulk.ts";
import { inNetworks } from "../wire/prefix.ts";
import { bulkView, hidesSite } from "./covering.ts";
import { MapResolver } from "./map-resolver.ts";
import { Membership } from "./membership.ts";
import { Publisher } from "./publishing/publisher.ts";
import { storedSubscriptions } from "./publishing/stored-subscriptions.ts";
import { Registrar } from "./registrar.ts";
import { Registry } from "./registry.ts";
import { RestoredRegistrations } from "./restored-registrations.ts";
import { Revocation } from "./revocation.ts";
import { type SessionOwner, Sessions } from "./sessions.ts";
import type { ServerSettings } from "./settings.ts";
import { SiblingWatch } from "./sibling-watch.ts";
import { Siblings } from "./siblings.ts";
import { storedRegistrations } from "./stored-registrations.ts";

export class MapServer implements SessionOwner {
  settings: ServerSettings;
  readonly registry: Registry;
  readonly membership: Membership;
  readonly sessions: Sessions;
  readonly registrar: Registrar;
  readonly restored: RestoredRegistrations;
  readonly resolver: MapResolver;
  readonly siblings: Siblings;
  readonly siblingWatch: SiblingWatch;
  readonly publisher: Publisher;
  /** In the order of loading. */
  readonly tables: readonly StoredTable[];
  /** Resolves once the registry matches the static mappings and the sites of the settings. */
  settingsApplied: Promise<void> = Promise.resolve();
  readonly #clock: Clock;
  readonly #revocation: Revocation;
  readonly #table: BulkTable;
  #prepared: ServerSettings | undefined;
  #started = false;

  constructor(host: Host, settings: ServerSettings, replier: Replier) {
    this.settings = settings;
    this.#clock = host.clock;
    const membership = this.membership = new Membership(this);
    this.registry = new Registry(settings.maxRegistrations, membership.rowChanged.bind(membership));
    this.sessions = new Sessions(host, this);
    this.registrar = new Registrar(host, this, this.registry, this.sessions);
    this.#revocation = new Revocation(host.clock, this, this.registry);
    this.restored = new RestoredRegistrations(host, this, this.registry, this.registrar.admission);
    this.publisher = new Publisher(
      host,
      this,
      this.registry,
      (eid, room) => this.resolver.answerFor(eid, room),
    );
    this.siblings = new Siblings(host, this, {
      copied: (record, from) => this.restored.copy(record, from),
      settled: () => this.resolver.answerDeferred(),
    });
    this.siblingWatch = new SiblingWatch(host, this);
    this.resolver = new MapResolver(
      host,
      this,
      this.registry,
      replier,
      this.siblings,
      this.publisher,
    );
    this.tables = [
      storedRegistrations(host, this),
      storedSubscriptions(host, this.publisher),
      this.registrar.admission.nonces.stored,
      this.resolver.requesters.stored,
    ];
    this.#table = {
      view: bulkView(this, this.registry),
      journal: this.registry.journal,
      selectSite: (filter) => this.#selectSites(filter),
    };
  }

  /** What a successor needs beside the registry. */
  get checkpoints(): Checkpoint[] {
    return [this.registrar.admission.nonces.checkpoint, this.#revocation.checkpoint];
  }

  /** Loads the static mappings and members. That is quicker before the registry has been filled. */
  prepare(): void {
    if (this.#prepared === this.settings) return;
    this.membership.applySettings();
    this.registrar.applyingSettings().forEach(() => {});
    this.#prepared = this.settings;
  }

  /** With `handedOver`, the whole registry has come from a predecessor, so no sibling is copied. */
  start(handedOver: boolean): void {
    this.prepare();
    this.#started = true;
    this.#revocation.review();
    this.registrar.start();
    this.resolver.requesters.start();
    this.publisher.review();
    if (!handedOver) this.siblings.start();
    this.siblingWatch.review();
  }

  stop(): void {
    this.registrar.stop();
    this.resolver.requesters.stop();
    this.sessions.stop();
    this.siblings.stop();
    this.siblingWatch.stop();
    this.publisher.stop();
  }

  reconfigure(settings: ServerSettings): void {
    const before = this.settings;
    this.settings = settings;
    // The sessions come first. Otherwise they would at once ask again for the prefixes that are
    // rejected below.
    this.sessions.settingsChanged(before);
    if (this.#started) {
      this.membership.applySettings();
      this.settingsApplied = inSlices(this.#clock, this.registrar.applyingSettings());
    } else this.prepare();
    this.#announceCoveringRecords();
    if (!this.#started) return;
    this.#revocation.review();
    this.publisher.review();
    this.siblingWatch.review();
  }

  /** The registry, for a client that may fetch it. */
  tableFor(client: Address): BulkTable | undefined {
    const { bulkAllow, siblings } = this.settings;
    return inNetworks(bulkAllow, client) || isAmong(siblings, client) ? this.#table : undefined;
  }

  /**
   * A reload may have added a site under a covering record. Followers are sent that record again,
   * now with a TTL of one minute.
   */
  #announceCoveringRecords(): void {
    const { table, journal } = this.registry;
    const sites = this.settings.siteByPrefix.table;
    const slots = new Set(sites.slots().map((site) => table.match(sites.prefixOf(site))));
    for (const slot of slots) {
      if (slot === NONE || !hidesSite(this.settings, this.registry, slot)) continue;
      table.touch(slot);
      journal.append(table.prefixOf(slot), "written");
    }
  }

  /** A site that has registered nothing yet is FILTER-LOCAL, so that the client asks again. */
  #selectSites(filter: Filter): Selection[] | number {
    const { sites, siteByPrefix } = this.settings;
    const { table } = this.registry;
    const selections = sites.filter((site) =>
      filter.kind === "name" && site.name === filter.name ||
      filter.kind === "as" && site.asNumber === filter.number
    ).flatMap((site) => {
      const accepts = (slot: number): boolean => siteByPrefix.match(table.prefixOf(slot)) === site;
      return site.prefixes.map((within) => ({ within, accepts }));
    });
    const empty = selections.every(({ within }) => !table.hasAnyIn(within));
    return selections.length > 0 && empty ? FilterCode["FILTER-LOCAL"] : selections;
  }
}
