/** A table that outlives the process: in a state file, and through a hand-over. */

import type { Primary, Replica } from "./replication.ts";
import type { StateFile } from "./state-file.ts";

/** Each role lists these. The state files and the state transfer know no table by name. */
export interface StoredTable {
  readonly file: StateFile;
  /** What a successor is sent. Some tables have a part for each xTR, so a reload may change this. */
  primaries(): readonly Primary[];
  /**
   * Takes the rows that a predecessor sends under `name`, if they are this table's. With `newConfig`,
   * the predecessor may have had another config.
   */
  replica(name: string, newConfig: boolean): Replica | undefined;
}

/** A stored table with one part. Without `rows`, a successor gets the table in a checkpoint. */
export function storedTable(
  file: StateFile,
  rows?: { readonly primary: Primary; replica(newConfig: boolean): Replica },
): StoredTable {
  return {
    file,
    primaries: () => rows ? [rows.primary] : [],
    replica: (name, newConfig) => name === rows?.primary.name ? rows.replica(newConfig) : undefined,
  };
}
