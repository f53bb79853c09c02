/** Reads config and key files within bounds of size and time, whatever lies behind their names. */

import { Buffer } from "node:buffer";
import { closeSync, constants, openSync, readSync } from "node:fs";
import { isatty } from "node:tty";
import type { Clock } from "../host/clock.ts";
import { inSlices } from "../host/jobs.ts";
import { sleep } from "../io/real-clock.ts";

const [KiB, MiB] = [1 << 10, 1 << 20];

/** A million static mappings take 84 MB. */
export const MAX_CONFIG: number = 256 * MiB;
export const MAX_KEY_FILE: number = 64 * KiB;
/** Of one config. A file counts each time that it is named, as each entry keeps a copy of its key. */
export const MAX_KEY_FILES: number = 64 * MiB;

/** A pipe or a device tells no size, so this much is in memory before an endless one is known. */
const MAX_STREAM = 128 * MiB;
const PIECE = MiB;
const LONGEST_READ = 256 * KiB;

/** Milliseconds for a named pipe to get a writer, and for the pipes of one config to end. */
const WRITER_WAIT = 1000;
const END_WAIT = 2000;
/** The same for a pipe from the shell, whose command may have to start first. */
const SHELL_WAIT = 5000;
/** A pipe that keeps up this many bytes a millisecond uses none of that time. */
const STEADY_FLOW = 16 * KiB;
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [0.05, 10];

const FROM_SHELL = /^\/(dev\/stdin|dev\/fd\/\d+|proc\/self\/fd\/\d+)$/;

/** Work that yields the milliseconds for which it wants to pause. `now` and `soon` run it. */
export type Reading<T> = Generator<number, T, void>;

/** Gives the bytes of a file, which are `limit` at most. */
export type FileReader = (path: string, limit: number) => Reading<Uint8Array>;

/** A file is past a bound. The message says which. */
export class Excess extends Error {}

/** Blocks the process in the pauses. */
export function now<T>(reading: Reading<T>): T {
  for (const cell = new Int32Array(new SharedArrayBuffer(4));;) {
    const step = reading.next();
    if (step.done) return step.value;
    if (step.value > 0) Atomics.wait(cell, 0, 0, step.value);
  }
}

/** Lets a daemon forward in the pauses, and between the steps that want none. */
export async function soon<T>(clock: Clock, reading: Reading<T>): Promise<T> {
  function* untilPause(): Generator<void, IteratorResult<number, T>> {
    for (;; yield) {
      const step = reading.next();
      if (step.done || step.value > 0) return step;
    }
  }
  for (;;) {
    const step = await inSlices(clock, untilPause());
    if (step.done) return step.value;
    await sleep(step.value);
  }
}

export function sizeText(bytes: number): string {
  return bytes < MiB ? `${bytes / KiB} KiB` : `${bytes / MiB} MiB`;
}

export function fromMemory(bytesOf: (path: string) => Uint8Array): FileReader {
  // deno-lint-ignore require-yield -- These bytes need no wait.
  return function* (path) {
    return bytesOf(path);
  };
}

/** For the files of one config, which share the time that pipes may take. */
export function fileReader(): FileReader {
  const spent = { time: 0 };
  return function* (path, limit) {
    const { isFile, isFifo, size } = Deno.statSync(path);
    if (isFile && size > limit) throw new Excess(`it is larger than ${sizeText(limit)}`);
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
    try {
      const fromShell = FROM_SHELL.test(path);
      return yield* drain(fd, spent, {
        // Files in /proc claim to be empty.
        limit: size > 0 && isFile ? limit : Math.min(limit, MAX_STREAM),
        size: isFile ? size : 0,
        patience: !fromShell ? END_WAIT : isatty(fd) ? Infinity : SHELL_WAIT,
        needsWriter: isFifo === true && !fromShell,
      });
    } finally {
      closeSync(fd);
    }
  };
}

interface Terms {
  readonly limit: number;
  /** What the file says that it has. */
  readonly size: number;
  readonly patience: number;
  /** Until it has had a writer, its end is none. */
  readonly needsWriter: boolean;
}

function* drain(fd: number, spent: { time: number }, terms: Terms): Reading<Uint8Array> {
  const { limit, size, patience } = terms;
  const startedAt = performance.now();
  const full: Uint8Array[] = [];
  let piece = new Uint8Array(size > 0 ? size + 1 : Math.min(PIECE, limit + 1));
  let [total, filled, pause, needsWriter] = [0, 0, SHORTEST_PAUSE, terms.needsWriter];
  const before = spent.time;
  for (;;) {
    const length = readSome(fd, piece.subarray(filled, filled + LONGEST_READ));
    needsWriter &&= length === 0;
    if (length === 0 && !needsWriter) break;
    if (length) [total, filled, pause] = [total + length, filled + length, SHORTEST_PAUSE];
    if (total > limit) throw new Excess(`it does not end within ${sizeText(limit)}`);
    if (total > size || !length) {
      spent.time = before + Math.max(0, performance.now() - startedAt - total / STEADY_FLOW);
    }
    if (needsWriter && spent.time > WRITER_WAIT) throw new Excess("it is a pipe without a writer");
    if (spent.time > Math.max(before, patience)) {
      throw new Excess(`it does not end within ${patience / 1000} s`);
    }
    if (filled === piece.length) {
      full.push(piece);
      [piece, filled] = [new Uint8Array(PIECE), 0];
    }
    yield length ? 0 : pause = Math.min(2 * pause, LONGEST_PAUSE);
  }
  if (full.length === 0) return size > 0 ? piece.subarray(0, filled) : piece.slice(0, filled);
  return Buffer.concat([...full, piece.subarray(0, filled)]);
}

/** Undefined if a writer is there, and has written nothing more so far. */
function readSome(fd: number, into: Uint8Array): number | undefined {
  try {
    return readSync(fd, into);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EAGAIN") return undefined;
    throw error;
  }
}
