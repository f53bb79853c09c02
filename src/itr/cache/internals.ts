/** What the parts of the map-cache share, and what they need to know of the rest of the ITR. */

import type { Host } from "../../host/host.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { PacedJobs } from "../paced-jobs.ts";
import type { ItrSettings } from "../settings.ts";
import type { CacheTable } from "./table.ts";

/** Facts that the rules rest on. Asking for one changes nothing. */
export interface Surroundings {
  settings(): Pick<ItrSettings, "resolvers" | "xtrs" | "probeInterval">;
  /** Whether queries that can wait should: those for the traffic of `host`, or the agent's own. */
  isBacklogged(host?: number): boolean;
  resolvers(): { readonly anyUp: boolean; readonly heardAt: number };
  xtrs(): {
    /** Whether an xTR forwards any of `prefix` by what it was told. */
    holds(prefix: Prefix): boolean;
    /** Whether an xTR was told of a prefix inside `prefix`. */
    holdsInside(prefix: Prefix): boolean;
    /** Whether an xTR was given this very mapping as confirmed. */
    reliesOn(record: Mapping): boolean;
  };
  probes(): {
    /** Somebody has answered a probe, so they are not filtered on our side. */
    readonly work: boolean;
    hasAnswered(locator: Address): boolean;
  };
  /** Infinity for a locator that is not down. */
  downSince(locator: Address): number;
}

export interface Internals {
  readonly host: Host;
  readonly cache: CacheTable;
  readonly around: Surroundings;
  /** Runs passes over the table. The effects of each slice are emitted at its end. */
  readonly jobs: PacedJobs;
  /** For a change that a timer or a probe starts, and no event. Its effects are emitted at its end. */
  change(task: () => void): void;
}
