/** The settings of one agent: those of its roles, and of what they share. */

import type { EtrSettings } from "../etr/settings.ts";
import type { Rate } from "../host/token-bucket.ts";
import type { CacheSettings, ItrSettings } from "../itr/settings.ts";
import type { ServerSettings } from "../server/settings.ts";
import type { BulkServerSettings } from "../session/bulk-server.ts";

export interface AgentSettings {
  readonly cache: CacheSettings;
  readonly replyRate: Rate;
  readonly bulk: BulkServerSettings;
  /** Absent when no role needs a map-cache. */
  readonly itr?: ItrSettings;
  readonly etr: EtrSettings;
  readonly server?: ServerSettings;
}
