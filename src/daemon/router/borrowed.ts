/** The kernel settings that the router has changed, with what the operator had, to give them back. */

import { problem } from "../../control/health/problem.ts";
import { errnoText } from "../../io/linux/libc.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { readSetting, settingText, writeSetting } from "../../io/linux/netlink/settings.ts";
import type { Plan } from "./plan.ts";

/** By a setting's name. */
export type Loans = Record<string, [original: number, ours: number]>;

export interface BorrowedEvents {
  /** A setting has been changed for the first time. */
  borrowed(message: string): void;
  /** `loans` is no longer what it was. */
  changed(): void;
}

export class Borrowed {
  readonly loans: Loans = {};
  readonly #events: BorrowedEvents;

  constructor(events: BorrowedEvents) {
    this.#events = events;
  }

  /** The operator's value of a setting that is `current` now. */
  original(name: string, current: number): number {
    const loan = this.loans[name];
    return loan?.[1] === current ? loan[0] : current;
  }

  /** For what an earlier daemon has changed. */
  recall(name: string, original: number, ours: number): void {
    this.loans[name] ??= [original, ours];
  }

  /** Sets what `plan` wants, and gives the rest back. */
  keep(plan: Plan, links: readonly Link[]): void {
    const before = JSON.stringify(this.loans);
    for (const [name, [original, ours]] of Object.entries(this.loans)) {
      if (plan.settings.has(name)) continue;
      // Any other value is the operator's latest word.
      if (readSetting(name) === ours) writeSetting(name, original, links);
      delete this.loans[name];
    }
    for (const [name, value] of plan.settings) {
      const current = readSetting(name);
      if (current === undefined || current === value) continue;
      const text = `${settingText(name)}=${value}`;
      const error = writeSetting(name, value, links);
      if (error) {
        const message = `cannot set ${text}: ${errnoText(error)}`;
        plan.problems.push(problem("sysctl_refused", message, { setting: text }));
        continue;
      }
      if (name in this.loans) plan.mended.push(text);
      else this.#events.borrowed(`set ${text} in place of ${current}, until the agent stops`);
      this.loans[name] = [current, value];
    }
    if (JSON.stringify(this.loans) !== before) this.#events.changed();
  }
}
