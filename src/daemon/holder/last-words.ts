/** What a daemon that failed has written, made fit to pass on. */

/** Characters. */
const MAX_LENGTH = 4000;

export function quoted(words: string): string {
  return words.replace(/^itr-agent: /gm, "").slice(0, MAX_LENGTH);
}

export function oneLine(words: string): string {
  return quoted(words).replace(/\s*\n\s*/g, "; ");
}
