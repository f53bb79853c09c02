/**
 * Fetches a daemon's status, and holds the one rule for a daemon of another release.
 *
 * Between an install and its `restart`, a new command line meets the old daemon. What an operator or
 * a service manager needs then works across releases, so these answers must never change: those to
 * `restart`, `reload` and `drain`, and the fields of `OtherStatus`. Every other command refuses.
 */

import { queryAll } from "../control/client.ts";
import { type Problem, problem, problemText } from "../control/health/problem.ts";
import { API_VERSION } from "../control/protocol.ts";
import type { Status } from "../control/status-fields.ts";
import { Failure } from "./output.ts";
import { type QueryOptions, socketOf } from "./query-options.ts";

/** What the status of another release can be trusted to have. */
export type OtherStatus = Pick<
  Status,
  "version" | "pid" | "rloc" | "ready" | "drained" | "healthy" | "problems" | "host_problems"
>;

/** Rejects if the daemon is so old that it gives no verdict on its health. */
export async function fetchAnyStatus(socket: string): Promise<Status | OtherStatus> {
  const [status] = await queryAll<Status>(socket, "status");
  if (status.problems) return status;
  throw new Failure(problemText(otherRelease(status)));
}

export function isOfThisRelease(status: Status | OtherStatus): status is Status {
  return (status as Status).api_version === API_VERSION;
}

export function otherRelease({ version, pid }: OtherStatus): Problem {
  const message =
    `daemon ${pid} still runs release ${version}, which this command cannot fully read`;
  return problem("daemon_of_other_release", message);
}

/** Rejects unless the daemon is of this release. */
export async function fetchStatus(socket: string): Promise<Status> {
  const status = await fetchAnyStatus(socket);
  if (isOfThisRelease(status)) return status;
  throw new Failure(problemText(otherRelease(status)));
}

/** The socket that `options` name. Rejects unless a daemon of this release answers there. */
export async function checkedSocket(options: QueryOptions): Promise<string> {
  const socket = socketOf(options);
  await fetchStatus(socket);
  return socket;
}
