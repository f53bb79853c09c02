/** What the CLI and the daemon say on the control socket: one JSON value a line. */

import { dirname, join, normalize } from "node:path";
import { writeAll } from "../io/write-all.ts";

/**
 * Names the shape of the daemon's answers, in its status. Raise it in each release that changes one.
 * The command line reads only the answers of its own version; `cli/daemon-status.ts` has the rule.
 */
export const API_VERSION = 1;

export interface ControlRequest {
  readonly command: string;
  readonly argument?: string;
  /** Narrows a listing or a trace to these prefixes. */
  readonly within?: string;
}

/** Rows come in batches. An answer ends with `end` or `error`. */
export interface ControlReply {
  readonly rows?: unknown[];
  readonly end?: true;
  readonly error?: string;
  /** The error lies in the config. */
  readonly usage?: true;
}

/** The daemon will not, or could not, do what was asked. */
export class Refusal extends Error {
  readonly usage: boolean;

  constructor(message: string, usage = false) {
    super(message);
    this.usage = usage;
  }
}

/** An answer without an end, whose rows come as things happen. Must be closed. */
export abstract class LiveAnswer {
  #onClose: (() => void)[] | undefined = [];

  /** Removes and returns the oldest waiting rows. */
  abstract take(limit: number): unknown[];

  get open(): boolean {
    return this.#onClose !== undefined;
  }

  onClose(task: () => void): void {
    if (this.#onClose) this.#onClose.push(task);
    else task();
  }

  close(): void {
    const tasks = this.#onClose ?? [];
    this.#onClose = undefined;
    for (const task of tasks) task();
  }
}

/** Rows are produced as they are read. */
export type Answer = Iterable<unknown> | Promise<Iterable<unknown>> | LiveAnswer;

export type Connection = Pick<Deno.Conn, "read" | "write" | "close">;

export const SYSTEM_SOCKET = "/run/itr-agent/agent.sock";

/** The socket of a daemon whose config names none, run by this user. */
export function defaultSocket(): string {
  const runtime = Deno.env.get("RUNTIME_DIRECTORY");
  if (runtime) return join(runtime, "agent.sock");
  if (Deno.uid() === 0) return SYSTEM_SOCKET;
  const session = Deno.env.get("XDG_RUNTIME_DIR");
  return join(session ? join(session, "itr-agent") : `/tmp/itr-agent-${Deno.uid()}`, "agent.sock");
}

/**
 * Any user can make a folder in /tmp, and so pose as another user's daemon. Returns why the folder of
 * `socket` is not to be trusted, if it is such a default. Throws if that folder is missing.
 */
export function folderProblem(socket: string): string | undefined {
  const folder = dirname(normalize(socket));
  const user = /^\/tmp\/itr-agent-(\d+)$/.exec(folder)?.[1];
  if (user === undefined) return undefined;
  const { isDirectory, uid, mode } = Deno.lstatSync(folder);
  const flaw = !isDirectory
    ? "is a link or a file"
    : uid !== Number(user) && uid !== 0
    ? "belongs to another user"
    : mode! & 0o022 && "can be written by other users";
  return flaw
    ? `${folder} ${flaw}; remove it, or set XDG_RUNTIME_DIR or control_socket`
    : undefined;
}

/** The socket of a daemon whose config names none, when another daemon has the default. */
export function socketBeside(rloc: string): string {
  return defaultSocket().replace(/\.sock$/, `-${rloc}.sock`);
}

export function writeLine(connection: Connection, value: unknown): Promise<void> {
  return writeAll(connection, new TextEncoder().encode(`${JSON.stringify(value)}\n`));
}

/** Ends early at a line of more than `limit` characters. */
export async function* readLines(connection: Connection, limit = Infinity): AsyncGenerator<string> {
  const buffer = new Uint8Array(65_536);
  const decoder = new TextDecoder();
  for (let partial = ""; partial.length <= limit;) {
    const length = await connection.read(buffer);
    if (length === null) return;
    const lines = decoder.decode(buffer.subarray(0, length), { stream: true }).split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop()!;
    yield* lines;
  }
}
