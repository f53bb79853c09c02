/** What the parts of the ITR above the map-cache share. */

import type { BaseContext } from "../context.ts";
import type { MapCache } from "./map-cache.ts";
import type { CacheView } from "./view.ts";

export interface Context extends BaseContext {
  /** The map-cache, to read. */
  readonly cache: CacheView;
  /** The map-cache, to send events to. */
  readonly cacheOwner: MapCache;
}
