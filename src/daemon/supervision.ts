/** What the rest of the daemon sees of its supervisor. `supervised/active.ts` implements it. */

import { z } from "zod";
import type { Supervised } from "../control/commands.ts";
import type { SupervisorStatus } from "../control/status-fields.ts";
import type { RouterCheckpoint } from "./router/router.ts";

/** What the supervisor keeps for the next daemon, which after a double crash gets no other state. */
export interface DaemonCheckpoint extends RouterCheckpoint {
  readonly drained: boolean;
  readonly reloadProblem?: string;
  /** `WallClock.steadyBoot`. */
  readonly steadyBoot: number;
  /** The state files that could not be read, and so are in no table that is handed over. */
  readonly unread?: readonly string[];
}

/** The next daemon may be of another release, so these fields are never renamed. */
export const DAEMON_CHECKPOINT: z.ZodType<DaemonCheckpoint> = z.looseObject({
  drained: z.boolean(),
  reloadProblem: z.string().optional(),
  steadyBoot: z.number(),
  unread: z.array(z.string()).optional(),
  rules: z.int().optional(),
  loans: z.record(z.string(), z.tuple([z.number(), z.number()])).optional(),
});

export interface Supervision extends Supervised {
  readonly status: SupervisorStatus;
  /** Another daemon is about to take over. */
  readonly changing: boolean;
  /** Sends the supervisor the `DaemonCheckpoint`. Call it whenever that has changed. */
  saveCheckpoint(): void;
  /** Runs `task` after the reloads before it, and then updates the spare's config. */
  reload<T>(task: () => Promise<T>, byCommand: boolean): Promise<T>;
  /** Runs `task`, which may give host names other addresses, and then updates the spare's config. */
  readdress(task: () => void): void;
}
