/** What the rest of the agent may read of the map-cache. */

import type { MapCache } from "./map-cache.ts";

export type CacheView = MapCache;
