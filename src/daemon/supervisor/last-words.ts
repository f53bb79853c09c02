/** What a daemon that failed has written, made fit to pass on. */

import { stripVTControlCharacters } from "node:util";

/** Characters. */
const MAX_LENGTH = 4000;

/** Without colours and stack traces, which the runtime adds to a fault in the code. */
export function quoted(words: string): string {
  return stripVTControlCharacters(words).replace(/^itr-agent: |\n +at .*/gm, "").slice(
    0,
    MAX_LENGTH,
  );
}

export function oneLine(words: string): string {
  return quoted(words).replace(/\s*\n\s*/g, "; ");
}
