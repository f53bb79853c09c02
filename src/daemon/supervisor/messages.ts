/**
 * What a supervisor and its daemons say to each other. After an upgrade they are of different
 * releases, so each passes over a message that it does not know, and the supervisor looks inside
 * neither the descriptors nor the memo.
 */

import type { Config } from "../../config/schema.ts";
import type { SupervisorStatus } from "../../control/status-fields.ts";
import { MAX_DESCRIPTORS } from "../../io/linux/message-socket.ts";

/** Goes up when a release can no longer work with the other side of an earlier one. */
export const LINK_VERSION = 1;

/** Names the supervisor's socket to a daemon that it starts. */
export const SUPERVISOR_VARIABLE = "ITR_AGENT_HOLDER";

/** The name of the descriptor that holds the running config. */
export const CONFIG = "config";

/** A candidate reads the config file. A spare takes the running config, whatever the file says. */
export type Role = "candidate" | "spare";

/** Why a daemon takes another config: SIGHUP, `itr-agent reload`, or a host name that has moved. */
export type Cause = "signal" | "order" | "names";

/** Comes with one descriptor for each name. A set ends with "welcome" or "active". */
interface Named {
  readonly type: "descriptors";
  readonly names: readonly string[];
}

export type ToDaemon =
  | Named
  /** With the supervisor's standard error, for when the daemon is active. */
  | {
    readonly type: "welcome";
    readonly version: number;
    readonly role: Role;
    readonly memo?: unknown;
  }
  /** With one end of a stream between the active daemon and its successor `pid`. */
  | { readonly type: "feed"; readonly pid: number }
  /** Hand over to `pid`. */
  | { readonly type: "yield"; readonly pid: number }
  /** `pid` has taken over. */
  | { readonly type: "leave"; readonly pid: number }
  /** No daemon is active; start with what you have. */
  | { readonly type: "go" }
  /** With the descriptor of a new running config. */
  | { readonly type: "config" }
  | { readonly type: "memo"; readonly memo: unknown }
  /** `droppedLines`: of the supervisor's own log, since the last of these. */
  | {
    readonly type: "outlook";
    readonly status: SupervisorStatus;
    readonly droppedLines?: number;
    readonly restarting?: boolean;
  }
  /** `usage`: the config is at fault. `leaving`: the supervisor ends, to tell systemd of it. */
  | {
    readonly type: "restart-failed";
    readonly problem: string;
    readonly usage: boolean;
    readonly leaving?: boolean;
  }
  /** The supervisor is about to end, and another is expected. */
  | { readonly type: "farewell" }
  | { readonly type: "stop"; readonly signal: string }
  | { readonly type: "reload" | "ping" };

export type ToSupervisor =
  | Named
  /** A candidate is about to apply edits that only a restart can. */
  | { readonly type: "refitting" }
  /** Its sockets are open; it has all its predecessor's state; it cannot read that. */
  | { readonly type: "prepared" | "caught-up" }
  | { readonly type: "unfed"; readonly problem: string }
  | {
    readonly type: "active";
    readonly version: number;
    readonly memo: unknown;
    readonly log: Config["log"];
    /** The supervisor before has ended to tell of a failed restart. */
    readonly told?: boolean;
  }
  /** After a reload, or a change of `names` alone, with the descriptor of the running config. */
  | {
    readonly type: "config";
    readonly log: Config["log"];
    readonly names?: boolean;
    /** No key of the file waits for a restart. */
    readonly whole?: boolean;
  }
  /** Small state that no crash may lose. */
  | { readonly type: "memo"; readonly memo: unknown }
  /** With a connection to keep open for a while after the daemon's end; and the end of that. */
  | { readonly type: "park" | "unpark"; readonly id: number }
  /** It had no descriptor for the stream to its successor `pid`. */
  | { readonly type: "cannot-feed"; readonly pid: number }
  /** It is reading a config, which may take long. */
  | { readonly type: "busy"; readonly on: boolean; readonly cause?: Cause }
  /** It has had SIGTERM; an operator wants a restart. */
  | { readonly type: "terminated" | "restart" | "pong" };

export function sendDescriptors(
  socket: { send(message: Named, fds: readonly number[]): unknown },
  descriptors: ReadonlyMap<string, number>,
): void {
  for (const all = [...descriptors]; all.length > 0;) {
    const some = all.splice(0, MAX_DESCRIPTORS);
    socket.send(
      { type: "descriptors", names: some.map(([name]) => name) },
      some.map(([, fd]) => fd),
    );
  }
}
