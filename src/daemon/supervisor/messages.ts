/**
 * The messages between a supervisor and its daemons: JSON on a Unix socket, some with descriptors.
 *
 * After an upgrade by `restart`, the two ends are of different releases. So no type, field or value
 * here is ever renamed, and each end ignores the types and fields that it does not know. The
 * supervisor looks neither into the descriptors nor into the checkpoint, which is `memo` on the wire.
 */

import { z } from "zod";
import { libc } from "../../io/linux/libc.ts";
import { MAX_DESCRIPTORS, type MessageSocket } from "../../io/linux/message-socket.ts";
import { SystemError } from "../../io/system-error.ts";

/** Goes up when a release can no longer work with the other end of an earlier one. */
export const LINK_VERSION = 1;

/** The environment variable that gives a daemon the address of the supervisor's socket. */
export const SUPERVISOR_VARIABLE = "ITR_AGENT_HOLDER";

/** The name of the descriptor that holds the running config. */
export const CONFIG = "config";

/** The remedy when two releases do not understand each other. */
export const START_AFRESH = "stop the agent, and start it again";

function message<T extends string, S extends z.ZodRawShape = Record<never, never>>(
  type: T,
  fields: S = {} as S,
): z.ZodObject<{ type: z.ZodLiteral<T> } & S> {
  return z.object({ type: z.literal(type), ...fields });
}

const pid = z.int().positive();

/** A candidate reads the config file. A spare takes the running config, whatever the file says. */
const role = z.enum(["candidate", "spare"]);

/** Why a daemon takes another config: SIGHUP, `itr-agent reload`, or a host name that has moved. */
const cause = z.enum(["signal", "order", "names"]);

/** The supervisor logs as its daemon does. A later release's setting must not fail a hand-over. */
const log = z.object({
  level: z.enum(["debug", "info", "warning", "error"]).catch("info"),
  format: z.enum(["text", "json"]).catch("text"),
});

/** Comes with one descriptor for each name. "welcome" or "active" follows the last of these. */
const descriptors = message("descriptors", { names: z.array(z.string()) });

/** A new `DaemonCheckpoint`, which the supervisor stores and passes on to the successors. */
const checkpoint = message("memo", { memo: z.unknown() });

export const TO_DAEMON = z.discriminatedUnion("type", [
  descriptors,
  checkpoint,
  // Comes with the supervisor's standard error, for when the daemon is active.
  message("welcome", { version: z.int(), role, memo: z.unknown().optional() }),
  // Comes with one end of a stream from the active daemon to its successor `pid`.
  message("feed", { pid }),
  // Hand over to `pid`.
  message("yield", { pid }),
  // `pid` has taken over, so exit.
  message("leave", { pid }),
  // No daemon is active, so start with the state that has arrived.
  message("go"),
  // For a spare, with the descriptor of a new running config.
  message("config"),
  // The supervisor's part of `status`.
  message("outlook", {
    status: z.looseObject({
      pid,
      spare: pid.nullable(),
      crashes: z.int(),
      problem: z.string().nullable(),
      restart_problem: z.string().nullable(),
    }),
    /** Lines that the supervisor's log has dropped since the last of these messages. */
    droppedLines: z.int(),
    /** A candidate is running. */
    restarting: z.boolean(),
  }),
  message("restart-failed", {
    problem: z.string(),
    /** The config is at fault. */
    usage: z.boolean(),
    /** The supervisor exits now, to report the failure to systemd. */
    leaving: z.boolean(),
  }),
  // The supervisor is about to exit, and another is expected.
  message("farewell"),
  message("stop", { signal: z.string() }),
  message("reload"),
  message("ping"),
]);

export const TO_SUPERVISOR = z.discriminatedUnion("type", [
  descriptors,
  checkpoint,
  // A candidate is about to try changes to keys that only a restart applies.
  message("refitting"),
  // A successor has opened its sockets.
  message("prepared"),
  // A successor has all the state of the active daemon.
  message("caught-up"),
  // A successor cannot read the state of the active daemon.
  message("unfed", { problem: z.string() }),
  // The daemon forwards now, or has been adopted.
  message("active", {
    version: z.int(),
    memo: z.unknown(),
    log,
    /** The previous supervisor has exited to report a failed restart to systemd. */
    told: z.boolean(),
  }),
  // Comes with the descriptor of a new running config.
  message("config", {
    log,
    /** Only the addresses of host names have changed. */
    names: z.boolean(),
    /** No key of the file waits for a restart. */
    whole: z.boolean(),
  }),
  // Comes with a TCP connection that must stay open for a while after the daemon's end.
  message("park", { id: z.int() }),
  message("unpark", { id: z.int() }),
  // The active daemon had no free descriptor for the stream to its successor `pid`.
  message("cannot-feed", { pid }),
  // The daemon starts or ends reading a config, which may take long. A spare gives no cause.
  message("busy", { on: z.boolean(), cause: cause.optional().catch(undefined) }),
  // The daemon has had SIGTERM or SIGINT.
  message("terminated"),
  // An operator has run `itr-agent restart`.
  message("restart"),
  message("pong"),
]);

export type ToDaemon = z.output<typeof TO_DAEMON>;
export type ToSupervisor = z.output<typeof TO_SUPERVISOR>;
export type Role = z.output<typeof role>;
export type Cause = z.output<typeof cause>;

/** The first field that is wrong, as in "memo.drained: expected boolean". */
export function firstIssue(name: string, { issues: [issue] }: z.ZodError): string {
  return `${[name, ...issue.path].join(".")}: ${issue.message}`;
}

/**
 * Like `socket.receive`, with only the messages that pass `schema`. A message of an unknown type is
 * skipped silently, and a malformed one is reported to `onMalformed`.
 */
export function receiveChecked<T>(
  socket: MessageSocket<never>,
  schema: z.ZodType<T>,
  onMalformed: (error: SystemError) => void,
  wait = false,
): [T, number[]] | "closed" | undefined {
  for (;;) {
    const received = socket.receive(wait);
    if (!Array.isArray(received)) return received;
    const [json, fds] = received;
    const { data, error } = schema.safeParse(json);
    if (!error) return [data, fds];
    for (const fd of fds) libc.close(fd);
    if (error.issues[0].path[0] === "type") continue;
    const issue = firstIssue(Object(json).type ?? "message", error);
    const problem = `a message between the supervisor and a daemon is malformed (${issue})`;
    onMalformed(new SystemError(problem, { remedy: START_AFRESH }));
  }
}

export function sendDescriptors(
  socket: { send(message: z.output<typeof descriptors>, fds: readonly number[]): unknown },
  named: ReadonlyMap<string, number>,
): void {
  for (const all = [...named]; all.length > 0;) {
    const some = all.splice(0, MAX_DESCRIPTORS);
    socket.send(
      { type: "descriptors", names: some.map(([name]) => name) },
      some.map(([, fd]) => fd),
    );
  }
}
