/**
 * The tenants' marks. Rules cannot see the link that a packet leaves by, nor the one that made the
 * kernel send an ICMP error. So the marks keep other packets off a tenant's links, to which the main
 * table has routes, and lead the kernel's answers back to the right tenant.
 */

import type { Tenant } from "../../config/tun.ts";
import { errnoText } from "../../io/linux/libc.ts";
import {
  clearLinkMarks,
  hasLinkMarks,
  type LinkMarks,
  setLinkMarks,
} from "../../io/linux/netlink/link-marks.ts";
import { SystemError } from "../../io/system-error.ts";
import { type KernelView } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import { isInRange } from "./steering.ts";

function tableOf(priority: number): string {
  return `itr-agent-${priority}`;
}

/** Asks nftables only if the rules show tenants, since asking loads its modules. */
export function clearFence(view: KernelView, priority: number): void {
  if (view.rules.some((rule) => isInRange(rule, priority) && rule.mark)) {
    clearLinkMarks(tableOf(priority));
  }
}

export class Fence {
  readonly #table: string;
  readonly #marks: LinkMarks;
  #stands = false;

  constructor(priority: number, tenants: readonly Tenant[]) {
    this.#table = tableOf(priority);
    this.#marks = new Map(
      tenants.flatMap(({ interfaces, name, table }) =>
        [...interfaces, name].map((link) => [link, table])
      ),
    );
  }

  /** With `afresh`, the table may be another daemon's. */
  keep(plan: Plan, afresh: boolean): void {
    const what = `the nftables table ${this.#table}`;
    let why: string | undefined;
    try {
      if (this.#stands && !afresh && hasLinkMarks(this.#table, this.#marks)) return;
      const error = setLinkMarks(this.#table, this.#marks);
      if (error) why = `cannot add ${what}: ${errnoText(error)}`;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      why = `cannot add ${what}: ${error.message}`;
    }
    if (why) {
      plan.fail(
        "tenant",
        `${why}, so other links can reach the tenants' hosts`,
        "load the nf_tables module",
      );
    } else if (this.#stands && !afresh) plan.mended.push(what);
    this.#stands = !why;
  }

  clear(): void {
    if (this.#stands) clearLinkMarks(this.#table);
  }
}
