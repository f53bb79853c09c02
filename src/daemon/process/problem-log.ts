/** Logs each problem as it comes and goes, unless the part that has found it does. */

import type { Symptom } from "../../control/health/symptom.ts";
import type { Host } from "../../host/host.ts";

export class ProblemLog {
  readonly #log: Host["log"];
  /** Each as it was when it came. */
  #standing = new Map<string, Symptom>();

  constructor(log: Host["log"]) {
    this.#log = log;
  }

  review(symptoms: readonly Symptom[]): void {
    const before = this.#standing;
    this.#standing = new Map();
    for (const symptom of symptoms) {
      const { check, subject, severity, message, remedy, logged } = symptom;
      const key = `${check} ${subject}`;
      this.#standing.set(key, before.get(key) ?? symptom);
      if (before.has(key) || logged) continue;
      this.#log(severity === "error" ? "problem" : "problem_warning", `${message}; ${remedy}`);
    }
    for (const [key, { message, logged }] of before) {
      if (this.#standing.has(key) || logged === "both") continue;
      this.#log("problem_over", `no longer so: ${message}`);
    }
  }
}
