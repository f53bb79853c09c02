/** Asks a running daemon over its control socket. */

import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { readToml } from "../daemon/config-text.ts";
import {
  type ControlReply,
  type ControlRequest,
  defaultSocket,
  readLines,
  socketBeside,
  writeLine,
} from "../daemon/control-protocol.ts";
import { fileProblem } from "../io/system-error.ts";
import { parseAddress } from "../wire/text.ts";
import { Failure } from "./output.ts";

export interface QueryOptions {
  readonly socket?: string;
  readonly config?: string;
  readonly json?: boolean;
  readonly watch?: boolean;
}

/** A daemon that says nothing for this long is stopped or hung. */
const ANSWER_TIMEOUT = 10_000;

/** The config is not validated, so that a query works while the rest of it is being edited. */
export function socketOf({ socket, config }: QueryOptions): string {
  if (socket) return socket;
  const { control_socket, rloc } = (config ? readToml(config) : {}) as Record<string, unknown>;
  if (typeof control_socket === "string") return resolve(dirname(config!), control_socket.trim());
  const [address] = [rloc].flat();
  const beside = typeof address === "string" && socketBeside(`${parseAddress(address)}`);
  if (beside && existsSync(beside)) return beside;
  return Deno.env.get("ITR_AGENT_SOCKET") || defaultSocket();
}

/** The rows of the answer, in batches. */
export async function* query<R>(path: string, request: ControlRequest): AsyncGenerator<R[]> {
  const connection = await Deno.connect({ transport: "unix", path }).catch((error) => {
    const absent = error instanceof Deno.errors.NotFound ||
      error instanceof Deno.errors.ConnectionRefused;
    throw new Failure(
      absent
        ? `the daemon is not running at ${path}; start it with "itr-agent run", or name its socket with --socket`
        : `cannot open ${path}: ${fileProblem(error)}; run as the daemon's user or as root`,
    );
  });
  const inTime = <T>(step: Promise<T>): Promise<T> =>
    new Promise((resolve, reject) => {
      const fail = (what: string): void => reject(new Failure(`the daemon at ${path} ${what}`));
      const timer = setTimeout(() => fail("does not answer"), ANSWER_TIMEOUT);
      step.finally(() => clearTimeout(timer)).then(resolve, () => fail("went away"));
    });
  try {
    await inTime(writeLine(connection, request));
    for (const lines = readLines(connection);;) {
      const reply: ControlReply = await inTime(lines.next().then(({ value }) => JSON.parse(value)));
      if (reply.error) throw new Failure(reply.error);
      yield reply.rows as R[];
      if (reply.end) return;
    }
  } finally {
    connection.close();
  }
}

export async function queryAll<R>(path: string, command: string, argument?: string): Promise<R[]> {
  return (await Array.fromAsync(query<R>(path, { command, argument }))).flat();
}
