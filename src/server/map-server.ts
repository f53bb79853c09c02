/** The Map-Server and Map-Resolver role. */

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
  /** Resolves once the registry is in line with the settings. */
  inLine: Promise<void> = Promise.resolve();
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

  /** The part of the start that takes long. It is quicker before the registry has been filled. */
  prepare(): void {
    if (this.#prepared === this.settings) return;
    this.membership.applySettings();
    this.registrar.applyingSettings().forEach(() => {});
    this.#prepared = this.settings;
  }

  /** `handedOver`: the registry is a predecessor's, and whole. */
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
    // First, so that what is withdrawn below is not asked for again at once.
    this.sessions.settingsChanged(before);
    if (this.#started) {
      this.membership.applySettings();
      this.inLine = inSlices(this.#clock, this.registrar.applyingSettings());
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

  /** A reload may have put a site under a record, which then lasts only a minute for followers. */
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
