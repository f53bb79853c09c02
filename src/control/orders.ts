/** The requests that change how the daemon runs. */

import type { Agent } from "../agent/agent.ts";
import type { Change } from "../config/changes.ts";
import { quote, TextError } from "../wire/text.ts";
import { type ControlRequest, Refusal } from "./protocol.ts";
import { drainRow } from "./queries.ts";
import type { RestartRow } from "./rows.ts";

export interface FileRow {
  /** The absolute path of the daemon's config file. */
  readonly file: string;
}

/** What has come of a reload. */
export interface ReloadRow extends FileRow {
  readonly pid: number;
  /** These are in force. */
  readonly changes: Change[];
  /** The keys whose values in the file are not, whichever edit has changed them. */
  readonly restart_needed: string[];
  readonly supervised: boolean;
  readonly warnings: string[];
}

/** What the config file has, and the daemon has not. */
export interface EditsRow extends FileRow {
  readonly edits: Change[];
}

/** What the restart that has started a daemon has changed. Null if it could not tell. */
export interface AppliedRow {
  readonly pid: number;
  readonly changes: Change[] | null;
}

export interface Reloading extends FileRow {
  /** Resolves once the file is in force, or rejects with a `Refusal`. Undefined: ask again soon. */
  request(): Promise<ReloadRow> | undefined;
  /** Applies nothing. Rejects with a `Refusal` if the file is bad. */
  edits(): Promise<EditsRow>;
}

/** What a daemon that a supervisor has started can do. Both methods may throw a `Refusal`. */
export interface Supervised {
  readonly applied: AppliedRow["changes"];
  /** Resolves to the process ID of the new daemon, once that forwards. */
  restart(): Promise<number>;
  /** Turns to the supervisor at `supervisor`, which is for the config `file`, having lost its own. */
  adopt(supervisor: string, file: string): void;
}

const UNSUPERVISED =
  'the daemon has no supervisor to hold its sockets; stop it and start "itr-agent supervise -c FILE", ' +
  'or run "systemctl restart itr-agent" if it is a service';

/** The daemon, as far as these requests go. */
export interface Commanded {
  readonly agent: Agent;
  readonly supervision: Supervised | undefined;
  readonly reloader: Reloading;
  drain(on: boolean): void;
}

/** The rows that tell the result. Throws a `TextError` at an unknown request, or a `Refusal`. */
export function runCommand(
  daemon: Commanded,
  { command, argument }: ControlRequest,
): Iterable<unknown> | Promise<Iterable<unknown>> {
  const { agent, supervision } = daemon;
  switch (command) {
    case "drain":
      if (argument !== undefined) daemon.drain(argument === "on");
      return [drainRow(agent)];
    case "file":
      return [{ file: daemon.reloader.file } satisfies FileRow];
    case "reload":
      return daemon.reloader.request()?.then((row) => [row]) ?? [];
    case "edits":
      return daemon.reloader.edits().then((row) => [row]);
    case "applied":
      return [{ pid: Deno.pid, changes: supervision?.applied ?? null } satisfies AppliedRow];
    case "restart":
      if (!supervision) throw new Refusal(UNSUPERVISED);
      return supervision.restart().then((pid): RestartRow[] => [
        {
          pid,
          previous_pid: Deno.pid,
          mappings: agent.cache.size + (agent.server?.registry.rows ?? 0),
        },
      ]);
    case "adopt": {
      if (!supervision) throw new Refusal(UNSUPERVISED);
      const [supervisor, ...file] = `${argument}`.split(" ");
      supervision.adopt(supervisor, file.join(" "));
      return [{ pid: Deno.pid }];
    }
    default:
      throw new TextError(`the daemon does not know ${quote(command)}`);
  }
}
