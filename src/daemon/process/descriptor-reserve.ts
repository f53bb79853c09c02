/** Keeps descriptors for the process's own work, and says when they are short. */

import type { Config } from "../../config/schema.ts";
import { hasCache } from "../../config/settings.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import type { Stream } from "../../host/host.ts";
import { Cushion, descriptorLimit, hasRoom, RESERVE } from "../../io/linux/descriptor-room.ts";
import { libc } from "../../io/linux/libc.ts";
import { AgentReceiver } from "../receiver.ts";

/** A shortage is reported until this long after its last sign. */
const REPORT_TIME = 10_000;

/**
 * Descriptors for Deno, the reserve, and the usual clients of the control socket and the metrics.
 */
const BASE_DESCRIPTORS = 256;

/** Descriptors for peers, bulk clients, and connections that have sent nothing yet. */
const LISTENER_DESCRIPTORS = 256;

const EXHAUSTED = problem(
  "descriptors_exhausted",
  "file descriptors have run out (too many open files), so TCP connections are refused",
);

export class DescriptorReserve {
  readonly #cushion = new Cushion();
  #size: number | undefined;
  #shortAt = -Infinity;

  /** Whether a connection that has just been accepted may stay. */
  admits(): boolean {
    // Under a limit that leaves little room at the start, the whole reserve would let nobody in.
    this.#size ??= hasRoom(2 * RESERVE) ? RESERVE : RESERVE / 2;
    if (hasRoom(this.#size)) return true;
    this.#shortAt = performance.now();
    return false;
  }

  /** Call it a few times a second. */
  review(config: Config): Problem[] {
    if (!libc) return [];
    this.#cushion.review();
    this.admits();
    const [limit, need] = [descriptorLimit(), requiredBy(config)];
    const problems: Problem[] = [];
    if (limit < need) {
      const message = `the limit of ${limit} open files is too low for this config`;
      const alternative = config.server ? ", or lower server.max_sessions" : "";
      problems.push(problem("descriptor_limit_low", message, { need, alternative }));
    }
    if (performance.now() - this.#shortAt <= REPORT_TIME) problems.push(EXHAUSTED);
    return problems;
  }
}

function requiredBy(config: Config): number {
  const { server, rloc, service_address, limits } = config;
  const sockets = (rloc.length + service_address.length) * (limits.source_ports + 4);
  return BASE_DESCRIPTORS + sockets + (server || hasCache(config) ? LISTENER_DESCRIPTORS : 0) +
    (server?.reliable ? server.max_sessions : 0);
}

/** Refuses the connections that would eat into the reserve, with either kind of sockets. */
export class ReservingReceiver extends AgentReceiver {
  readonly reserve: DescriptorReserve = new DescriptorReserve();

  override accepted(stream: Stream): void {
    if (this.reserve.admits()) return super.accepted(stream);
    if (this.agent) this.agent.host.stats.drops.connection_limit++;
    stream.abort();
  }
}
