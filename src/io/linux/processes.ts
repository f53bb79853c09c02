/**
 * Child processes, through libc. Deno's own calls can neither give a child a chosen descriptor nor
 * reap the orphans that a container's first process inherits.
 */

import { constants } from "node:os";
import { STDERR } from "../standard-error.ts";
import { failedCall } from "../system-error.ts";
import { cString, errnoName, libc, readProcFile } from "./libc.ts";

export interface ExitStatus {
  readonly code?: number;
  /** Such as "SIGKILL". */
  readonly signal?: string;
}

const NO_HANG = 1;
const SIGKILL = 9;
const CLOCK_MONOTONIC = 1;
const CLOCK_BOOTTIME = 7;
const CLOCK_THREAD_CPUTIME_ID = 3;

/** Room for a `posix_spawn_file_actions_t`. */
const ACTIONS_SIZE = 256;

/** Starts `command` with `stderr` as its standard error, and returns its process ID. */
export function spawn(
  command: readonly string[],
  env: Record<string, string>,
  stderr: number,
): number {
  const [actions, pid] = [new Uint8Array(ACTIONS_SIZE), new Int32Array(1)];
  const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
  libc.posix_spawn_file_actions_init(actions);
  libc.posix_spawn_file_actions_adddup2(actions, stderr, STDERR);
  const error = libc.posix_spawn(
    pid,
    cString(command[0]),
    actions,
    null,
    vector(command),
    vector(variables),
  );
  libc.posix_spawn_file_actions_destroy(actions);
  if (!error) return pid[0];
  const remedy = "check the installation, and the limit on processes";
  throw failedCall(`start ${command[0]}`, errnoName(error), remedy);
}

/** A C array of strings, with the strings behind it in the same buffer. */
function vector(texts: readonly string[]): Uint8Array<ArrayBuffer> {
  const strings = texts.map(cString);
  let at = 8 * (strings.length + 1);
  const bytes = new Uint8Array(
    new ArrayBuffer(strings.reduce((sum, { length }) => sum + length, at)),
  );
  const base = Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes));
  strings.forEach((string, index) => {
    new DataView(bytes.buffer).setBigUint64(8 * index, base + BigInt(at), true);
    bytes.set(string, at);
    at += string.length;
  });
  return bytes;
}

/** The children that have ended since the last call. */
export function* reap(): Generator<[pid: number, ExitStatus]> {
  const status = new Int32Array(1);
  for (let pid; (pid = libc.waitpid(-1, status, NO_HANG)) > 0;) {
    const number = status[0] & 0x7f;
    const name = Object.entries(constants.signals).find(([, each]) => each === number)?.[0];
    yield [pid, number ? { signal: name ?? `signal ${number}` } : { code: status[0] >>> 8 & 255 }];
  }
}

export function kill(pid: number): void {
  libc.kill(pid, SIGKILL);
}

/** The letter of proc_pid_stat(5), such as R for running and T for stopped. */
export function stateOf(pid: number): string | undefined {
  return readProcFile(`${pid}/stat`)?.match(/\) (.)[^)]*$/)?.[1];
}

/** Milliseconds since boot, including the time for which the machine was suspended. */
export function timeSinceBoot(): number {
  return timeBy(CLOCK_BOOTTIME);
}

/** Milliseconds for which this thread has had a processor. */
export function processorTime(): number {
  return timeBy(CLOCK_THREAD_CPUTIME_ID);
}

function timeBy(clock: number): number {
  const time = new BigInt64Array(2);
  libc.clock_gettime(clock, time);
  return Number(time[0]) * 1000 + Number(time[1]) / 1e6;
}

/** When `performance.now()` was 0, in whole milliseconds on the clock that all processes share. */
export function monotonicEpoch(): number {
  let best = Infinity;
  // The smallest difference is from a reading without a pause between the two clocks.
  for (let i = 0; i < 5; i++) {
    const before = performance.now();
    best = Math.min(best, timeBy(CLOCK_MONOTONIC) - before);
  }
  return Math.round(best);
}
