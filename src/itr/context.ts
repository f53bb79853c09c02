/** What the parts of the ITR role share. */

import type { Host } from "../host/host.ts";
import type { PendingRequests } from "../host/pending-requests.ts";
import type { Replier } from "../host/replier.ts";
import type { MapCache } from "./cache/map-cache.ts";
import type { ItrSettings } from "./settings.ts";

export interface Context {
  readonly host: Host;
  readonly cache: MapCache;
  readonly replier: Replier;
  readonly pending: PendingRequests;
  /** Replaced by a reload: read it when needed, do not keep it. */
  settings: ItrSettings;
  /** A daemon has crashed, and its successor is still finding its peers and copying from them. */
  awaitingCopy?: boolean;
}

/** Whether what packets wait for is known to be on its way. */
export function isFilling({ cache, awaitingCopy }: Context): boolean {
  return cache.loading || awaitingCopy === true;
}
