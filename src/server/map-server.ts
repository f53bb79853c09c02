/** The Map-Server and Map-Resolver role. */

import type { Host } from "../host/host.ts";
import type { Replier } from "../host/replier.ts";
import type { BulkTable } from "../session/bulk-transaction.ts";
import { NONE } from "../table/columns.ts";
import type { Selection } from "../table/table-export.ts";
import type { Address } from "../wire/address.ts";
import type { Filter } from "../wire/filter.ts";
import { FilterCode } from "../wire/map-bulk.ts";
import { inNetworks } from "../wire/prefix.ts";
import { MapResolver } from "./map-resolver.ts";
import { Membership } from "./membership.ts";
import { Registrar } from "./registrar.ts";
import { Registry } from "./registry.ts";
import { type SessionOwner, Sessions } from "./sessions.ts";
import type { ServerSettings } from "./settings.ts";

export class MapServer implements SessionOwner {
  settings: ServerSettings;
  readonly registry: Registry;
  readonly membership: Membership;
  readonly sessions: Sessions;
  readonly registrar: Registrar;
  readonly resolver: MapResolver;
  readonly #table: BulkTable;

  constructor(host: Host, settings: ServerSettings, replier: Replier) {
    this.settings = settings;
    const membership = this.membership = new Membership(this);
    this.registry = new Registry(settings.maxRegistrations, membership.rowChanged.bind(membership));
    this.sessions = new Sessions(host, this);
    this.registrar = new Registrar(host, this, this.registry, this.sessions);
    this.resolver = new MapResolver(host, this, this.registry, replier);
    this.#table = { view: this.registry, selectSite: (filter) => this.#selectSites(filter) };
  }

  start(): void {
    this.membership.applySettings();
    this.registrar.applySettings();
    this.registrar.start();
  }

  stop(): void {
    this.registrar.stop();
    this.sessions.stop();
  }

  reconfigure(settings: ServerSettings): void {
    const before = this.settings;
    this.settings = settings;
    // First, so that what is withdrawn below is not asked for again at once.
    this.sessions.settingsChanged(before);
    this.membership.applySettings();
    this.registrar.applySettings();
  }

  /** The registry, for a client that may fetch it. */
  tableFor(client: Address): BulkTable | undefined {
    return inNetworks(this.settings.bulkAllow, client) ? this.#table : undefined;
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
    const empty = selections.every(({ within }) => table.cursor(within).next() === NONE);
    return selections.length > 0 && empty ? FilterCode["FILTER-LOCAL"] : selections;
  }
}
