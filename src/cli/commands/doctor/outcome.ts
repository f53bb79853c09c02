/** What a check of `doctor` finds: that all is well, or a problem from the catalogue. */

import { isHidden, type Problem } from "../../../control/health/problem.ts";

export interface Passed {
  readonly check: string;
  readonly message: string;
}

export type Outcome = Passed | Problem;

export function ok(check: string, message: string): Passed {
  return { check, message };
}

export function isProblem(outcome: Outcome): outcome is Problem {
  return "severity" in outcome;
}

/** A row of the JSON. A `result` of "problem" is an error or a warning, and makes `doctor` fail. */
export interface Row {
  readonly check: string;
  readonly result: "ok" | "note" | "problem";
  readonly code?: Problem["code"];
  readonly severity?: Problem["severity"];
  readonly message: string;
  readonly remedy?: string;
}

export function rowOf(outcome: Outcome): Row {
  const { check, message } = outcome;
  if (!isProblem(outcome)) return { check, result: "ok", message };
  const { code, severity, remedy } = outcome;
  const result = severity === "note" ? "note" : "problem";
  return { check, result, code, severity, message, remedy };
}

/** `known`, and those of `added` that neither repeat a known problem nor follow from one. */
export function merged(known: readonly Outcome[], added: readonly Outcome[]): Outcome[] {
  const problems = known.filter(isProblem);
  const isNew = (outcome: Outcome): boolean =>
    !isProblem(outcome) ||
    !isHidden(outcome, problems) && !problems.some((each) => isSame(each, outcome));
  return [...known, ...added.filter(isNew)];
}

/** The daemon and `doctor` may word a problem with one address differently. */
function isSame(a: Problem, b: Problem): boolean {
  return a.code === b.code && (a.address ? a.address === b.address : a.message === b.message);
}
