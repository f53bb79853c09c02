/** What a restart changes of the config. */

import { type Change, changesBetween } from "../../config/changes.ts";
import { keepFixed } from "../../config/restart-keys.ts";
import { ConfigError } from "../../config/text.ts";
import { RunningConfig } from "../running-config.ts";

export interface Edits {
  /** Null if this release cannot read the config of the daemon before. */
  readonly changes: Change[] | null;
  /** Some are of keys that only a restart applies. */
  readonly fixed: boolean;
}

export const NO_EDITS: Edits = { changes: [], fixed: false };

/** `before` is the text of the predecessor's running config. */
export function editsSince(before: string, { text, written }: RunningConfig): Edits {
  // The usual case, in which a large config is not parsed twice.
  if (before === text) return NO_EDITS;
  try {
    const old = RunningConfig.replay(before).written;
    const fixed = keepFixed(old, written).restartNeeded.length > 0;
    return { changes: changesBetween(old, written), fixed };
  } catch (error) {
    if (error instanceof ConfigError) return { changes: null, fixed: false };
    throw error;
  }
}
