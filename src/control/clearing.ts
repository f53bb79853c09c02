/** `cache clear` for a prefix or an instance. */

import type { Agent } from "../agent/agent.ts";
import { inSlices } from "../host/jobs.ts";
import { NONE } from "../table/columns.ts";
import type { Prefix } from "../wire/prefix.ts";

/**
 * `cache clear` without a prefix returns only `cleared`, and also `recovering` on an agent that has
 * no map-cache. These names are part of the interface.
 */
export interface ClearedRow {
  /** Entries inside what was named. */
  readonly cleared: number;
  /** Entries that went too, since they covered those. */
  readonly covering: string[];
  /** If nothing was inside, the entry that covers what was named, and stays. */
  readonly covered_by: string | null;
  /** An xTR holds some of it, so that is asked for again. */
  readonly held_by_xtr: boolean;
  /** Nothing is left, so a recovery has started. */
  readonly recovering: boolean;
}

export interface Clearable {
  readonly agent: Agent;
  /** Resolves once the state files are in the tables. */
  readonly loaded: Promise<unknown>;
  /** Forgets every mapping, and the part of a snapshot that has yet to load. */
  clearCache(): void;
}

export async function clearPart(daemon: Clearable, scope: Prefix[]): Promise<ClearedRow[]> {
  // The rest of a snapshot is wanted, and would bring back what is cleared now.
  await daemon.loaded;
  const { cache, cacheOwner, host } = daemon.agent;
  const { cleared, covering, advertised } = await inSlices(host.clock, cacheOwner.clearPart(scope));
  // An empty cache fails readiness, after which no packet might come to fill it.
  const recovering = cleared > 0 && cache.size === 0;
  if (recovering) daemon.clearCache();
  const wider = cleared === 0 ? cache.table.match(scope[0]) : NONE;
  return [{
    cleared,
    covering: covering.map(String),
    covered_by: wider === NONE ? null : `${cache.table.prefixOf(wider)}`,
    held_by_xtr: advertised,
    recovering,
  }];
}
