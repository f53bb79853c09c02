/** The commands: requests that change how the daemon runs. */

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

/** The outcome of a reload. */
export interface ReloadRow extends FileRow {
  readonly pid: number;
  /** The changes that are now in force. */
  readonly changes: Change[];
  /** The keys whose values in the file are not in force, whichever edit has changed them. */
  readonly restart_needed: string[];
  readonly supervised: boolean;
  readonly warnings: string[];
}

/** The edits of the config file that are not in force. */
export interface EditsRow extends FileRow {
  readonly edits: Change[];
}

/** How a daemon's config differs from its predecessor's. Null if the daemon could not tell. */
export interface AppliedRow {
  readonly pid: number;
  readonly changes: Change[] | null;
}

export interface Reloading extends FileRow {
  /**
   * Reloads, or rejects with a `Refusal`. Returns undefined if the client should ask again soon.
   */
  request(): Promise<ReloadRow> | undefined;
  /** Compares the file with the running config. Rejects with a `Refusal` if the file is bad. */
  edits(): Promise<EditsRow>;
}

/** The commands that need a supervisor. Both methods may throw a `Refusal`. */
export interface Supervised {
  readonly applied: AppliedRow["changes"];
  /** Resolves to the process ID of the new daemon, once that daemon forwards. */
  restart(): Promise<number>;
  /** Connects an orphaned daemon to the new supervisor at `supervisor`, which runs for `file`. */
  adopt(supervisor: string, file: string): void;
}

const UNSUPERVISED =
  'the daemon has no supervisor to hold its sockets; stop it and start "itr-agent supervise -c FILE", ' +
  'or run "systemctl restart itr-agent" if it is a service';

/** What the commands need of the daemon. */
export interface Commanded {
  readonly agent: Agent;
  readonly supervision: Supervised | undefined;
  readonly reloader: Reloading;
  drain(on: boolean): void;
}

/** Returns the rows of the outcome. Throws a `TextError` for an unknown command, or a `Refusal`. */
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
