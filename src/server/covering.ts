/** Keeps a covering record from hiding the space of a site that has yet to register. */

import type { MappingView } from "../table/answer.ts";
import { NONE } from "../table/columns.ts";
import { SHORT_TTL } from "../table/short-ttl.ts";
import type { Prefix } from "../wire/prefix.ts";
import { Action } from "../wire/record.ts";
import type { Registry } from "./registry.ts";
import type { Configured, ServerSettings } from "./settings.ts";

/** A record that covers more sites than this is taken to hide one. */
const MAX_CHECKED = 64;

/** Whether the record in `slot` covers a prefix of another site that is not registered whole. */
export function hidesSite(
  { siteByPrefix }: ServerSettings,
  registry: Registry,
  slot: number,
): boolean {
  if (siteByPrefix.size === 0) return false;
  const cursor = siteByPrefix.table.cursor(registry.table.prefixOf(slot));
  for (let count = 0, inner = cursor.next(); inner !== NONE; inner = cursor.next()) {
    // A static mapping for exactly a site's prefix is meant to answer for that site.
    if (siteByPrefix.table.lengthOf(inner) === registry.table.lengthOf(slot)) break;
    if (siteByPrefix.at(inner)!.name === siteOf(registry, slot)) continue;
    const own = registry.table.find(siteByPrefix.table.prefixOf(inner));
    if (own === NONE || ++count > MAX_CHECKED) return true;
  }
  return false;
}

/** Whether the record in `slot` answers for `eid` only because the site of `eid` has not. */
export function answersInPlaceOfSite(
  { siteByPrefix }: ServerSettings,
  registry: Registry,
  slot: number,
  eid: Prefix,
): boolean {
  const inner = siteByPrefix.table.match(eid.firstHost());
  return inner !== NONE && siteByPrefix.table.lengthOf(inner) > registry.table.lengthOf(slot) &&
    siteByPrefix.at(inner)!.name !== siteOf(registry, slot);
}

/**
 * Whether the record in `slot` is a static natively-forward record that covers a site. An ITR that
 * cached the whole record would send the site's traffic to the Internet whenever the site's own
 * mapping is gone.
 */
export function deniesSite(
  { siteByPrefix }: ServerSettings,
  registry: Registry,
  slot: number,
): boolean {
  if (siteByPrefix.size === 0 || siteOf(registry, slot) !== undefined) return false;
  const { eid, locators, action } = registry.recordAt(slot);
  return locators.count === 0 && action === Action["natively-forward"] &&
    siteByPrefix.table.hasAnyIn(eid) && !siteByPrefix.get(eid);
}

/**
 * The registry as a bulk client gets it. Records cannot be cut to fit around a site there, so one
 * that hides a site gets a TTL of one minute, and one that denies a site is left out.
 */
export function bulkView(server: Configured, registry: Registry): MappingView {
  return {
    table: registry.table,
    recordAt(slot) {
      const record = registry.recordAt(slot);
      if (record.locators.count === 0 && deniesSite(server.settings, registry, slot)) {
        return undefined;
      }
      return hidesSite(server.settings, registry, slot) ? { ...record, ttl: SHORT_TTL } : record;
    },
  };
}

/** Undefined for a static mapping. */
function siteOf(registry: Registry, slot: number): string | undefined {
  return registry.registrantOf(registry.firstRow(slot))!.site;
}
