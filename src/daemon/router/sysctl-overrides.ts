/** The sysctls that the router has overridden, with the operator's values, to restore at a stop. */

import { problem } from "../../control/health/problem.ts";
import { errnoText } from "../../io/linux/libc.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { readSetting, settingText, writeSetting } from "../../io/linux/netlink/settings.ts";
import type { Plan } from "./plan.ts";

/** By the name of a sysctl. A checkpoint has these under the key `loans`. */
export type Overrides = Record<string, [original: number, ours: number]>;

export interface OverrideEvents {
  /** A setting has been changed for the first time. */
  overridden(message: string): void;
  /** `active` has changed. */
  changed(): void;
}

export class SysctlOverrides {
  readonly active: Overrides = {};
  readonly #events: OverrideEvents;

  constructor(events: OverrideEvents) {
    this.#events = events;
  }

  /** The operator's value of a setting that is `current` now. */
  original(name: string, current: number): number {
    const override = this.active[name];
    return override?.[1] === current ? override[0] : current;
  }

  /** Takes over an override that an earlier daemon has made. */
  adopt(name: string, original: number, ours: number): void {
    this.active[name] ??= [original, ours];
  }

  /** Sets what `plan` wants, and restores every other sysctl. */
  keep(plan: Plan, links: readonly Link[]): void {
    const before = JSON.stringify(this.active);
    for (const [name, [original, ours]] of Object.entries(this.active)) {
      if (plan.settings.has(name)) continue;
      // Any other value was set by the operator since, and stays.
      if (readSetting(name) === ours) writeSetting(name, original, links);
      delete this.active[name];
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
      if (name in this.active) plan.repaired.push(text);
      else this.#events.overridden(`set ${text} in place of ${current}, until the agent stops`);
      this.active[name] = [current, value];
    }
    if (JSON.stringify(this.active) !== before) this.#events.changed();
  }
}
