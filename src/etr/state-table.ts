/** The state machine per EID prefix and Map-Server (reliable transport draft, section 7.2). */

import type { Prefix } from "../wire/prefix.ts";
import { type Refresh, RefreshScope } from "../wire/reliable.ts";

export type State = "NoState" | "Periodic" | "Stable" | "AckWait" | "Reject";

export type Event =
  | "creationWhileDown"
  | "creationWhileUp"
  | "deletion"
  | "change"
  | "sessionUp"
  | "sessionDown"
  | "timer"
  | "refresh"
  | "refreshRejected"
  | "ack"
  | "rejection";

/**
 * A1 sends a UDP registration and starts the periodic timer. A2 sends a registration in the session.
 * A3 and A6 are the same two with TTL 0. A4 stops the timer, and A5 starts it.
 */
export type Action = "A1" | "A2" | "A3" | "A4" | "A5" | "A6";

export type Transition = readonly [next: State, action?: Action];

/** Both tables of the draft. A cell that is absent changes nothing. */
export const TRANSITIONS: Readonly<Record<State, Partial<Record<Event, Transition>>>> = {
  NoState: {
    creationWhileDown: ["Periodic", "A1"],
    creationWhileUp: ["AckWait", "A2"],
  },
  Periodic: {
    deletion: ["NoState", "A3"],
    change: ["Periodic", "A1"],
    sessionUp: ["Stable", "A4"],
    timer: ["Periodic", "A1"],
  },
  Stable: {
    deletion: ["NoState", "A6"],
    change: ["AckWait", "A2"],
    sessionDown: ["Periodic", "A5"],
    refresh: ["AckWait", "A2"],
    rejection: ["Reject"],
  },
  AckWait: {
    deletion: ["NoState", "A6"],
    change: ["AckWait", "A2"],
    sessionDown: ["Periodic", "A5"],
    refresh: ["AckWait", "A2"],
    refreshRejected: ["AckWait", "A2"],
    ack: ["Stable"],
    rejection: ["Reject"],
  },
  Reject: {
    deletion: ["NoState"],
    change: ["AckWait", "A2"],
    sessionDown: ["Periodic", "A5"],
    refresh: ["AckWait", "A2"],
    refreshRejected: ["AckWait", "A2"],
    ack: ["AckWait", "A2"],
  },
};

/** Whether a Refresh asks for `eid` (section 7.1.4). */
export function inScope({ scope, prefix }: Refresh, eid: Prefix): boolean {
  if (!prefix) return true;
  if (prefix.instance !== eid.instance) return false;
  if (scope === RefreshScope.instance) return true;
  if (scope === RefreshScope.family) return prefix.family === eid.family;
  return scope === RefreshScope.covered ? prefix.covers(eid) : prefix.equals(eid);
}
