/** The error for a bad config, and the phrases that several of its messages share. */

/** A mistake in the configuration. Each line names the file, the key and the remedy. */
export class ConfigError extends Error {
  constructor(file: string, problems: readonly string[]) {
    const shown = problems.slice(0, MAX_PROBLEMS).map(shortened);
    const more = problems.length - shown.length;
    if (more > 0) {
      shown.push(`and ${problems.length >= ENOUGH_PROBLEMS ? "at least " : ""}${more} more`);
    }
    super(shown.map((problem) => `${file}: ${problem}`).join("\n"));
  }
}

/** After this many mistakes, the rest of a long list is not checked. */
export const ENOUGH_PROBLEMS = 1000;
const MAX_PROBLEMS = 20;
const LONGEST_PROBLEM = 1000;

/**
 * Cuts out the middle, where a quoted value may be as long as the file. The key and the remedy
 * stay.
 */
function shortened(problem: string): string {
  const half = LONGEST_PROBLEM / 2;
  if (problem.length <= LONGEST_PROBLEM) return problem;
  return `${problem.slice(0, half)}...${problem.slice(-half)}`;
}

/** `text` as one word of a command that a message suggests. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/**
 * What a byte becomes if it is not UTF-8. That is harmless in a comment, and refused in a value.
 */
export const UNDECODABLE = "\ufffd";

/** For text with zero bytes, which is UTF-32, UTF-16 without a byte-order mark, or no text at all. */
export const UNKNOWN_ENCODING =
  "is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8";
