/** Results go to standard output and errors to standard error. */

import { libc, loadLibc } from "../io/linux/libc.ts";
import { standardError } from "../io/standard-error.ts";
import { fileProblem } from "../io/system-error.ts";
import { writeAll as writeAllLater } from "../io/write-all.ts";

export const Exit = { ok: 0, failure: 1, usage: 2 } as const;

/** A command could not do its work. The message is one line. */
export class Failure extends Error {}

const COLOURS = { red: 31, green: 32, yellow: 33 } as const;
export type Colour = keyof typeof COLOURS;

const UNREAD_CHECK = 250;

const encoder = new TextEncoder();

function writeAll(stream: { writeSync(bytes: Uint8Array): number }, text: string): void {
  for (let rest = encoder.encode(text); rest.length > 0;) {
    rest = rest.subarray(stream.writeSync(rest));
  }
}

export function write(text: string): void {
  try {
    writeAll(Deno.stdout, text);
  } catch (error) {
    endAt(error);
  }
}

/** Like `write`, but signals are still handled while the reader does not read. */
export function writeGently(text: string): Promise<void> {
  return writeAllLater(Deno.stdout, encoder.encode(text)).catch(endAt);
}

/** A reader that has had enough, as `head` does, ends the command quietly. */
function endAt(error: unknown): never {
  if (error instanceof Deno.errors.BrokenPipe) Deno.exit(Exit.ok);
  complain(`itr-agent: cannot write the output: ${fileProblem(error)}`);
  Deno.exit(Exit.failure);
}

/** Calls `task` when the reader of the output has gone, which a quiet command would not notice. */
export function whenUnread(task: () => void): void {
  if (loadLibc()) return;
  // A `pollfd` for descriptor 1. With no event asked for, only an error or a hang-up counts.
  const output = Int32Array.of(1, 0);
  setInterval(async () => await libc.poll(output, 1, 0) > 0 && task(), UNREAD_CHECK);
}

export function print(line = ""): void {
  write(`${line}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

export function complain(text: string, end = "\n"): void {
  if (standardError.engaged) return standardError.write(text);
  try {
    writeAll(Deno.stderr, text + end);
  } catch {
    // Standard error is closed, so there is nowhere left to report that.
  }
}

/** Colour only on a terminal, and never with NO_COLOR. */
export function paint(colour: Colour | undefined, text: string): string {
  const plain = !colour || Deno.noColor || !Deno.stdout.isTerminal();
  return plain ? text : `\x1b[${COLOURS[colour]}m${text}\x1b[0m`;
}
