/**
 * Standard error for a process that must never wait for the log's reader. Another thread does the
 * writing, since O_NONBLOCK would also apply to every other process that has the same pipe or
 * terminal. The thread writes to descriptor 2 by number, so a `dup2` takes effect, and no
 * permission is needed.
 */

import { Buffer } from "node:buffer";
import { sleep } from "./real-clock.ts";
import { codeOf } from "./system-error.ts";

export const STDERR = 2;

/** Bytes that may wait in this process, beyond the kernel's buffer. */
const MAX_BACKLOG = 32 << 10;

/** PIPE_BUF: no other process's line gets into the midst of a write up to this size. */
const ATOMIC_WRITE = 4096;

/** Milliseconds between tries, if another process has made the descriptor non-blocking. */
const RETRY = 20;

/**
 * An exit waits for the last lines: up to `LONGEST_WAIT`, but only `SHORTEST_WAIT` once a write has
 * been stalled for `STALL_TIMEOUT`.
 */
const STALL_TIMEOUT = 500;
const SHORTEST_WAIT = 50;
const LONGEST_WAIT = 1000;

class StandardError {
  /** The process is a daemon or a supervisor, so all its messages must go through `write`. */
  engaged = false;
  /** Called for lines as they are dropped. */
  onDrop: ((lines: number) => void) | undefined;
  /** Called with the number of dropped lines, once there is room again. */
  onReturn: ((lines: number) => void) | undefined;

  readonly #lines: Uint8Array[] = [];
  #backlog = 0;
  /** Lines dropped since `onReturn` was last called. */
  #dropped = 0;
  /** When the write that is under way began. */
  #writingSince: number | undefined;

  /** Milliseconds for which the current write has been waiting for the reader. */
  get stalledFor(): number {
    return this.#writingSince === undefined ? 0 : performance.now() - this.#writingSince;
  }

  /** Also takes over the report of a fatal error, since Deno's own would wait for the reader. */
  engage(): void {
    this.engaged = true;
    addEventListener("error", (event) => {
      event.preventDefault();
      this.write(`error: ${Deno.inspect(event.error)}`);
      this.exit(1);
    });
  }

  /** Takes one or more lines, without the last line end. */
  write(text: string): void {
    for (const each of text.split("\n")) {
      const line = new TextEncoder().encode(`${each}\n`);
      // Once lines are dropped, drop until half the backlog is free, so that there is one gap to
      // report.
      const room = this.#dropped > 0 ? MAX_BACKLOG / 2 : MAX_BACKLOG;
      if (this.#backlog > 0 && this.#backlog + Math.min(line.length, ATOMIC_WRITE) > room) {
        this.#drop(1);
      } else {
        this.#lines.push(line);
        this.#backlog += line.length;
      }
    }
    if (this.#writingSince === undefined) this.#drain();
  }

  /** Ends the process once the reader has taken the last lines, or has stalled. */
  async exit(code: number): Promise<never> {
    const start = performance.now();
    while (this.#writingSince !== undefined) {
      const limit = this.stalledFor < STALL_TIMEOUT ? LONGEST_WAIT : SHORTEST_WAIT;
      if (performance.now() - start >= limit) break;
      await sleep(1);
    }
    return Deno.exit(code);
  }

  #drop(lines: number): void {
    this.#dropped += lines;
    this.onDrop?.(lines);
  }

  async #drain(): Promise<void> {
    while (this.#lines.length > 0) {
      let [count, size] = [1, this.#lines[0].length];
      while (size + this.#lines[count]?.length <= ATOMIC_WRITE) size += this.#lines[count++].length;
      this.#writingSince = performance.now();
      const written = await writeWhole(Buffer.concat(this.#lines.splice(0, count)));
      this.#backlog -= size;
      if (!written) this.#drop(count);
      else if (this.#dropped > 0 && this.#backlog < MAX_BACKLOG / 2) {
        const lines = this.#dropped;
        this.#dropped = 0;
        this.onReturn?.(lines);
      }
    }
    this.#writingSince = undefined;
  }
}

/** False if the reader has gone, or the disk is full: that is no reason to stop forwarding. */
async function writeWhole(bytes: Uint8Array): Promise<boolean> {
  while (bytes.length > 0) {
    try {
      bytes = bytes.subarray(await Deno.stderr.write(bytes));
    } catch (error) {
      if (codeOf(error) !== "EAGAIN" && codeOf(error) !== "EINTR") return false;
      await sleep(RETRY);
    }
  }
  return true;
}

export const standardError: StandardError = new StandardError();
