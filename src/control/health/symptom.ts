/** A problem, with what the log needs to know of it. */

import { count } from "../../host/counts.ts";
import type { Problem } from "../problem.ts";

export interface Symptom extends Problem {
  /** Tells it from the others of its check, and stays while its words change. */
  readonly subject?: string;
  /** What the part that finds it has logged already: its coming, or its going too. */
  readonly logged?: "coming" | "both";
}

const NAMED = 3;

/** Such as "A, B, C and 4 more". */
export function some(names: readonly string[]): string {
  const more = names.length > NAMED ? ` and ${count(names.length - NAMED)} more` : "";
  return names.slice(0, NAMED).join(", ") + more;
}

/** From a text of the form "what is wrong; what to do". */
export function parted(text: string, remedy = ""): Pick<Problem, "message" | "remedy"> {
  const [message, ...rest] = text.split("; ");
  return { message, remedy: rest.join("; ") || remedy };
}
