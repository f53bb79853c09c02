/** One result of `doctor`. */
export interface Finding {
  readonly check: string;
  /** A note needs no action. */
  readonly result: "ok" | "note" | "problem";
  readonly message: string;
  readonly remedy?: string;
}

export function ok(check: string, message: string): Finding {
  return { check, result: "ok", message };
}

export function problem(check: string, message: string, remedy: string): Finding {
  return { check, result: "problem", message, remedy };
}

/** From a message of the form "what is wrong; what to do". */
export function problemFrom(check: string, text: string): Finding {
  const [message, ...remedy] = text.split("; ");
  return { check, result: "problem", message, remedy: remedy.join("; ") || undefined };
}
