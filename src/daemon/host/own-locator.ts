/** Finds a router that registers its site, but is none of the site's usable locators. */

import type { Config } from "../../config/schema.ts";
import { isNoLocator } from "../../config/warnings/addresses.ts";
import { type Problem, problem } from "../../control/health/problem.ts";

const NO_LOCATOR = problem(
  "not_a_locator",
  "no usable locator of the site is this router's, and no packet comes for the site",
);

/** For this long, ITRs may still send to a locator that the config had before. */
const OLD_LOCATOR_TIME = 10_000;

const QUIET = 3000;

/** Behind NAT the router's locator is another address, so arriving packets clear the problem. */
export class OwnLocator {
  #config: Config | undefined;
  /** Since when the config has lacked the router's own locator. Undefined while it has one. */
  #suspectAt: number | undefined;
  #delivered = 0;
  #deliveredAt = -Infinity;

  review(config: Config, delivered: number, now: number): Problem[] {
    if (config !== this.#config) {
      const suspect = config.map_servers.length > 0 && isNoLocator(config);
      this.#suspectAt = suspect ? this.#suspectAt ?? now : undefined;
      this.#config = config;
    }
    if (delivered !== this.#delivered) [this.#delivered, this.#deliveredAt] = [delivered, now];
    const since = this.#suspectAt;
    if (since === undefined || this.#deliveredAt > since + OLD_LOCATOR_TIME) return [];
    return now - Math.max(since, this.#deliveredAt) >= QUIET ? [NO_LOCATOR] : [];
  }
}
