import { isAdvice } from "../../../control/health/process.ts";
import type { HostProblem } from "../../../control/status.ts";

/** One result of `doctor`. */
export interface Finding {
  readonly check: string;
  /** With a note, traffic flows as it should. */
  readonly result: "ok" | "note" | "problem";
  readonly message: string;
  readonly remedy?: string;
}

export function ok(check: string, message: string): Finding {
  return { check, result: "ok", message };
}

export function note(check: string, message: string, remedy?: string): Finding {
  return { check, result: "note", message, remedy };
}

export function hostFindings(problems: readonly HostProblem[], isRouter: boolean): Finding[] {
  return problems.map((each) =>
    (isAdvice(each, isRouter) ? note : problem)(each.check, each.message, each.remedy)
  );
}

export function problem(check: string, message: string, remedy: string): Finding {
  return { check, result: "problem", message, remedy };
}

/** From a message of the form "what is wrong; what to do". */
export function problemFrom(check: string, text: string): Finding {
  const [message, ...remedy] = text.split("; ");
  return { check, result: "problem", message, remedy: remedy.join("; ") || undefined };
}
