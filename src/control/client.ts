/** Asks a running daemon over its control socket. */

import { fileProblemAndRemedy } from "../io/system-error.ts";
import {
  type ControlReply,
  type ControlRequest,
  defaultSocket,
  folderProblem,
  readLines,
  SYSTEM_SOCKET,
  writeLine,
} from "./protocol.ts";

/** The daemon is out of reach, or has refused the request. */
export class QueryError extends Error {}

/** Nothing listens on the socket. */
export class NotRunning extends QueryError {}

/** This user may not open the socket, or must not trust it. Whether a daemon runs is not known. */
export class CannotOpen extends QueryError {}

/** The daemon has refused the request. */
export class Refused extends QueryError {}

/** The daemon has refused the request for a mistake in the config. */
export class RefusedConfig extends Refused {}

/** A daemon that sends nothing for this long is stopped or hung. */
const ANSWER_TIMEOUT = 10_000;

/** The rows of the answer, in batches. `timeout` is for a request that may block the daemon. */
export async function* query<R>(
  path: string,
  request: ControlRequest,
  timeout = ANSWER_TIMEOUT,
): AsyncGenerator<R[]> {
  const connection = await connect(path);
  const inTime = <T>(step: Promise<T>): Promise<T> =>
    new Promise((resolve, reject) => {
      const fail = (what: string): void => reject(new QueryError(`the daemon at ${path} ${what}`));
      const timer = setTimeout(() => fail("does not answer"), timeout);
      step.finally(() => clearTimeout(timer)).then(resolve, () =>
        fail('went away; "itr-agent status" shows what runs now'));
    });
  try {
    await inTime(writeLine(connection, request));
    for (const lines = readLines(connection);;) {
      const reply: ControlReply = await inTime(lines.next().then(({ value }) => JSON.parse(value)));
      if (reply.usage) throw new RefusedConfig(reply.error);
      if (reply.error) throw new Refused(reply.error);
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

async function connect(path: string): Promise<Deno.UnixConn> {
  let obstacle: string | undefined;
  try {
    obstacle = folderProblem(path);
    if (!obstacle) return await Deno.connect({ transport: "unix", path });
  } catch (error) {
    if (error instanceof Deno.errors.NotFound || error instanceof Deno.errors.ConnectionRefused) {
      throw new NotRunning(
        `the daemon is not running at ${path}; start it with ${startAdvice(path)}, ` +
          "or name its socket with --socket; if a supervisor runs, its log says why",
      );
    }
    const remedy = path === SYSTEM_SOCKET
      ? "it is the system service's, so use sudo, or name your own daemon's with --socket"
      : "run as the daemon's user or as root";
    obstacle = fileProblemAndRemedy(error, remedy);
  }
  throw new CannotOpen(`cannot open ${path}: ${obstacle}`);
}

/** A stopped service has no socket, so a user other than root ends up at their own default path. */
function startAdvice(path: string): string {
  return path === SYSTEM_SOCKET || path === defaultSocket()
    ? '"systemctl start itr-agent" if it is a service, else with "itr-agent run"'
    : '"itr-agent run"';
}
