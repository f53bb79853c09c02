/** What is wrong with the host and cannot be mended: for the log, `status`, `doctor` and readiness. */

import { isError } from "../control/health/process.ts";
import type { HostProblem } from "../control/status.ts";
import type { Host } from "../host/host.ts";

export class Troubles {
  /** Hears whether any fails readiness, after each report. */
  onChange: ((impaired: boolean) => void) | undefined;

  readonly #host: Pick<Host, "log" | "stats">;
  readonly #byOwner = new Map<string, readonly HostProblem[]>();

  constructor(host: Pick<Host, "log" | "stats">) {
    this.#host = host;
  }

  get all(): HostProblem[] {
    return [...this.#byOwner.values()].flat();
  }

  /** All that `owner` finds wrong just now. Each is logged as it comes and goes, by its message. */
  report(owner: string, problems: readonly HostProblem[]): void {
    const before = this.#byOwner.get(owner) ?? [];
    const missingFrom = (list: readonly HostProblem[]) => ({ message }: HostProblem): boolean =>
      !list.some((each) => each.message === message);
    this.#byOwner.set(owner, problems);
    for (const each of problems.filter(missingFrom(before))) {
      this.#host.log(
        isError(each) ? "host_problem" : "setup_warning",
        `${each.message}; ${each.remedy}`,
      );
    }
    for (const { message } of before.filter(missingFrom(problems))) {
      this.#host.log("host_problem_over", `no longer so: ${message}`);
    }
    this.onChange?.(this.all.some(({ fails_readiness }) => fails_readiness));
  }

  /** Something that another program had changed is as it should be again. */
  mended(message: string): void {
    this.#host.stats.counters.host_repairs++;
    this.#host.log("host_mended", message);
  }
}
