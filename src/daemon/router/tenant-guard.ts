/**
 * The nftables table that marks the tenants' packets and guards their links.
 *
 * Routing rules cannot see the link that a packet leaves by, nor the link that made the kernel send
 * an ICMP error. The marks keep other packets off a tenant's links, to which the main table has
 * routes, and lead the kernel's answers back to the right tenant. The same table accepts LISP
 * packets only from the RLOC network.
 */

import type { Tenant } from "../../config/tun.ts";
import { problem } from "../../control/health/problem.ts";
import type { Clock } from "../../host/clock.ts";
import { errnoText } from "../../io/linux/libc.ts";
import {
  clearLinkMarks,
  guardDrops,
  type LinkMarks,
  MAX_GUARD_LINKS,
  setLinkMarks,
} from "../../io/linux/netlink/link-marks.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { SystemError } from "../../io/system-error.ts";
import type { KernelView } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import { isInRange } from "./steering.ts";

/** A packet that the guard has dropped is reported for this long. */
const REPORTED_FOR = 60_000;

function tableOf(priority: number): string {
  return `itr-agent-${priority}`;
}

/** Asks nftables only if the rules show tenants, since asking loads its modules. */
export function clearTenantGuard(view: KernelView, priority: number): void {
  if (view.rules.some((rule) => isInRange(rule, priority) && rule.mark)) {
    clearLinkMarks(tableOf(priority));
  }
}

export class TenantGuard {
  readonly #clock: Clock;
  readonly #table: string;
  readonly #marks: LinkMarks;
  readonly #dataPort: number;
  #installed = false;
  /** The links of the RLOC network, as the table has them. */
  #underlay = "";
  #dropped = { count: 0, at: -Infinity };

  constructor(clock: Clock, priority: number, tenants: readonly Tenant[], dataPort: number) {
    this.#clock = clock;
    this.#dataPort = dataPort;
    this.#table = tableOf(priority);
    this.#marks = new Map(
      tenants.flatMap(({ interfaces, name, table }) =>
        [...interfaces, name].map((link) => [link, table])
      ),
    );
  }

  /** With `takingOver`, the table may be another daemon's. */
  keep(plan: Plan, takingOver: boolean, underlay: readonly Link[]): void {
    if (underlay.length > MAX_GUARD_LINKS) {
      plan.problems.push(problem(
        "tenant_not_isolated",
        `the RLOC network has ${underlay.length} links, but with tenants only ${MAX_GUARD_LINKS} can take LISP packets`,
        { remedy: "join those links in a bridge, or move some to another router" },
      ));
    }
    const links = ["lo", ...underlay.slice(0, MAX_GUARD_LINKS).map(({ name }) => name)];
    const names = links.join(", ");
    const expected = this.#installed && !takingOver && names === this.#underlay;
    this.#underlay = names;
    const what = `the nftables table ${this.#table}`;
    let why: string | undefined;
    try {
      const drops = expected ? guardDrops(this.#table, this.#marks) : undefined;
      if (drops !== undefined) return this.#reportDrops(plan, drops);
      this.#dropped = { count: 0, at: -Infinity };
      const error = setLinkMarks(this.#table, this.#marks, { port: this.#dataPort, links });
      if (error) why = `cannot add ${what}: ${errnoText(error)}`;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      why = `cannot add ${what}: ${error.message}`;
    }
    if (why) {
      const message = `${why}, so other links can reach the tenants' hosts`;
      plan.problems.push(problem("tenant_not_isolated", message));
    } else if (expected) plan.repaired.push(what);
    this.#installed = !why;
  }

  #reportDrops(plan: Plan, count: number): void {
    const now = this.#clock.now();
    if (count > this.#dropped.count) this.#dropped = { count, at: now };
    if (now - this.#dropped.at > REPORTED_FOR) return;
    plan.problems.push(problem(
      "lisp_on_site_link",
      `LISP packets are being dropped, because they come on a link outside the RLOC network (${this.#underlay})`,
    ));
  }

  clear(): void {
    if (this.#installed) clearLinkMarks(this.#table);
  }
}
