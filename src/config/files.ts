/**
 * Reads config and key files, up to a size limit.
 *
 * A command, or a daemon that starts, may block while it reads its config. A daemon that reloads
 * must go on forwarding. So the code that reads a config is written once, as a `Reading`, and is run
 * by `now` in the first case and by `soon` in the second.
 */

import { Buffer } from "node:buffer";
import { closeSync, openSync, readSync } from "node:fs";
import type { Clock } from "../host/clock.ts";
import { inSlices, type Job } from "../host/jobs.ts";

const [KiB, MiB] = [1 << 10, 1 << 20];

/** A million static mappings take 84 MB. */
export const MAX_CONFIG: number = 256 * MiB;
export const MAX_KEY_FILE: number = 64 * KiB;
/** For all key files together. A file counts each time it is named, as each entry copies its key. */
export const MAX_KEY_FILES: number = 64 * MiB;

/** A step that takes too long for one slice: `now` blocks, and `soon` works on another thread. */
interface SlowStep<T> {
  now(): T;
  soon(clock: Clock): Promise<T>;
}

/** A job that may also yield slow steps, through `slowStep`. */
export type Reading<T> = Generator<SlowStep<unknown> | void, T, unknown>;

/** Gives the bytes of a file, `limit` at most. */
export type FileReader = (path: string, limit: number) => Reading<Uint8Array>;

/** A file is too large, or of the wrong kind. The message says which. */
export class UnsuitableFile extends Error {}

export function* slowStep<T>(step: SlowStep<T>): Reading<T> {
  const result = (yield step) as PromiseSettledResult<T> | undefined;
  if (!result) return step.now();
  if (result.status === "rejected") throw result.reason;
  return result.value;
}

/** Runs `reading` to its end, and blocks the process meanwhile. */
export function now<T>(reading: Reading<T>): T {
  for (;;) {
    const { done, value } = reading.next();
    if (done) return value;
  }
}

/** Runs `reading` in slices, so that a daemon forwards meanwhile. */
export async function soon<T>(clock: Clock, reading: Reading<T>): Promise<T> {
  function* untilSlowStep(result: unknown): Job<ReturnType<typeof reading.next>> {
    let step = reading.next(result);
    for (; !step.done && !step.value; step = reading.next()) yield;
    return step;
  }
  let step = await inSlices(clock, untilSlowStep(undefined));
  while (!step.done) {
    const [result] = await Promise.allSettled([step.value!.soon(clock)]);
    step = await inSlices(clock, untilSlowStep(result));
  }
  return step.value;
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

export function fileReader(): FileReader {
  return function* (path, limit) {
    const { isFile, size } = Deno.statSync(path);
    if (isFile && size > limit) throw new UnsuitableFile(`it is larger than ${sizeText(limit)}`);
    return yield* slowStep({
      now: () => readUpTo(path, limit, size),
      async soon() {
        // A pipe without a writer would hold up this reload, and all later ones, for ever.
        if (!isFile) throw new UnsuitableFile("a reload reads only regular files");
        return await readInPieces(path);
      },
    });
  };
}

/** `Deno.readFile` would copy the whole file on this thread, which takes 60 ms for 84 MB. */
async function readInPieces(path: string): Promise<Uint8Array> {
  using file = await Deno.open(path);
  const bytes = new Uint8Array((await file.stat()).size + KiB);
  for (let total = 0; total < bytes.length;) {
    const length = await file.read(bytes.subarray(total, total + MiB));
    if (length === null) return bytes.subarray(0, total);
    total += length;
  }
  throw new UnsuitableFile("it is still being written");
}

/** A pipe or a device has a `size` of 0, and may never end. */
function readUpTo(path: string, limit: number, size: number): Uint8Array {
  const fd = openSync(path, "r");
  try {
    const [buffer, pieces] = [new Uint8Array(size || 64 * KiB), [] as Uint8Array[]];
    for (let total = 0, length; (length = readSync(fd, buffer)) > 0;) {
      total += length;
      if (total > limit) throw new UnsuitableFile(`it does not end within ${sizeText(limit)}`);
      pieces.push(buffer.slice(0, length));
    }
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
  } finally {
    closeSync(fd);
  }
}
