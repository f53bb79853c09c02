/** What the parts of the map-cache share. */

import type { Host } from "../../host/host.ts";
import type { PacedJobs } from "../paced-jobs.ts";
import type { Surroundings } from "./events.ts";
import type { CacheTable } from "./table.ts";

export interface Internals {
  readonly host: Host;
  readonly cache: CacheTable;
  readonly around: Surroundings;
  /** Runs passes over the table. The effects of each slice are emitted at its end. */
  readonly jobs: PacedJobs;
  /** For a change that a timer or a probe starts, and no event. Its effects are emitted at its end. */
  change(task: () => void): void;
}
