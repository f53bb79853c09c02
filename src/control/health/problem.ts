/** One occurrence of an entry of the catalogue. */

import { count } from "../../host/counts.ts";
import { CATALOGUE, type Code, type Entry, type Severity } from "./catalogue.ts";

/** As the JSON of `status` has it. `Entry` explains the fields that come from the catalogue. */
export interface Problem {
  readonly code: Code;
  readonly check: string;
  readonly severity: Severity;
  readonly fails_readiness: boolean;
  /** The resolver, server, peer or router that the problem is about, if it is about just one. */
  readonly address?: string;
  readonly summary: string;
  /** What was found, with names, paths and numbers. */
  readonly message: string;
  readonly remedy: string;
}

/** The names in braces in a text. */
type Placeholders<Text> = Text extends `${string}{${infer Name}}${infer Rest}`
  ? Name | Placeholders<Rest>
  : never;

type Needed<E extends Entry> =
  & Record<Placeholders<E["summary"] | E["remedy"]>, { toString(): string }>
  & (E extends { redundant: true } ? { hasBackup: boolean } : unknown);

/** A value for each placeholder, `hasBackup` for a redundant part, and perhaps a better remedy. */
type Details<C extends Code> = Needed<typeof CATALOGUE[C]> & { address?: unknown; remedy?: string };

/** The details may be left out if the entry needs none. */
type DetailsArgument<C extends Code> = Record<never, never> extends Details<C>
  ? [details?: Details<C>]
  : [details: Details<C>];

export function problem<C extends Code>(
  code: C,
  message: string,
  ...[details]: DetailsArgument<C>
): Problem {
  const entry = entryOf(code);
  const values: Record<string, unknown> = details ?? {};
  const fill = (text: string): string => text.replace(/\{(\w+)\}/g, (_, name) => `${values[name]}`);
  return {
    code,
    check: entry.check,
    severity: values.hasBackup ? "warning" : entry.severity,
    fails_readiness: entry.failsReadiness === true && !values.hasBackup,
    address: values.address?.toString(),
    summary: fill(entry.summary),
    message,
    remedy: details?.remedy ?? fill(entry.remedy),
  };
}

/** Like `problem`, for a text that a lower layer has worded as "what is wrong; what to do". */
export function problemFromText<C extends Code>(
  code: C,
  text: string,
  ...details: DetailsArgument<C>
): Problem {
  const [message, ...rest] = text.split("; ");
  const found = problem(code, message, ...details);
  return rest.length > 0 ? { ...found, remedy: rest.join("; ") } : found;
}

/** The problem in one line, for the log and for an error message. */
export function problemText({ message, remedy }: Problem): string {
  return `${message}; ${remedy}`;
}

export function entryOf(code: Code): Entry {
  return CATALOGUE[code];
}

export function isCode(text: string): text is Code {
  return Object.hasOwn(CATALOGUE, text);
}

/** Whether `all` has the cause that hides `problem`. */
export function isHidden({ code }: Problem, all: readonly Problem[]): boolean {
  const cause = entryOf(code).hiddenBy;
  return cause !== undefined && all.some((each) => each.code === cause);
}

/** A list for a message, such as "A, B, C and 4 more". */
export function firstFew(names: readonly string[], limit = 3): string {
  const more = names.length > limit ? ` and ${count(names.length - limit)} more` : "";
  return names.slice(0, limit).join(", ") + more;
}
