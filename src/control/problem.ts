/** Something that is wrong with an agent, or with what it depends on. */

export const SEVERITIES = ["error", "warning"] as const;

export interface Problem {
  /** What is broken: one of our own words, and the name of the check in `doctor`. */
  readonly check: string;
  /** An error keeps traffic from flowing as it should. With a warning, the next fault would. */
  readonly severity: typeof SEVERITIES[number];
  /** For those who may see no mapping and no config: it quotes no EID, no path and no key. */
  readonly summary: string;
  readonly message: string;
  readonly remedy: string;
}
