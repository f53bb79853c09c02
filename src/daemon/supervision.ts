/** A supervisor, as far as the daemon goes. */

import type { Supervised } from "../control/orders.ts";
import type { SupervisorStatus } from "../control/status-fields.ts";
import type { RouterCheckpoint } from "./router/router.ts";

/** What the supervisor keeps for the next daemon, which may have nothing else to go by. */
export interface DaemonCheckpoint extends RouterCheckpoint {
  readonly drained: boolean;
  readonly reloadProblem?: string;
  /** `WallClock.steadyBoot`. Older daemons leave none. */
  readonly steadyBoot?: number;
  /** The state files that could not be read, and so are in no table that is handed over. */
  readonly unread?: readonly string[];
}

export interface Supervision extends Supervised {
  readonly status: SupervisorStatus;
  /** Another daemon is on its way to take over. */
  readonly changing: boolean;
  /** The `DaemonCheckpoint` has changed. */
  remember(): void;
  /** Runs `task`, which may give names other addresses, and then tells the spare. */
  readdress(task: () => void): void;
}
