/** One daemon process, as its supervisor sees it. */

import { libc } from "../../io/linux/libc.ts";
import { memoryFile, readMemoryFile } from "../../io/linux/memory-file.ts";
import { type MessageSocket, streamPair } from "../../io/linux/message-socket.ts";
import { type ExitStatus, kill, spawn, stateOf } from "../../io/linux/processes.ts";
import { SystemError } from "../../io/system-error.ts";
import type { Role, ToDaemon, ToSupervisor } from "./messages.ts";

/** Milliseconds between two calls of `hangs`. */
export const PING_INTERVAL = 100;

/**
 * How long a daemon may leave a ping unanswered, by what the kernel says that it does: it is stopped
 * by a signal, it waits for something, or else it computes or is starved, as on a busy machine.
 */
const PING_TIMEOUTS: Record<string, number> = { T: 300, S: 1000 };
const DEFAULT_PING_TIMEOUT = 5000;

/** The same while it starts, or works through a config. A million static mappings take 20 s. */
const BUSY_PING_TIMEOUT = 120_000;

export class Child {
  readonly pid: number;
  readonly role: Role;
  link: MessageSocket<ToSupervisor, ToDaemon> | undefined;
  /** The descriptors that it is sending. */
  readonly offered: Map<string, number> = new Map();
  phase: "starting" | "prepared" | "fed" | "caught-up" | "unfed" | "active" | "gone" = "starting";
  busy = false;
  /** Its config has edits that only a restart applies. */
  refitting = false;
  /** What the supervisor has against it. */
  killReason: string | undefined;
  /** Its standard error until it is active. Undefined for one that another supervisor started. */
  #words: number | undefined;
  #pinged = false;
  /** The share of its patience that has been used. Ticks count, so a stall of ours does not. */
  #silence = 0;
  /** The ticks in a row that have found it asleep. */
  #sleepingTicks = 0;

  constructor(pid: number, role: Role, words?: number) {
    this.pid = pid;
    this.role = role;
    this.#words = words;
  }

  /** Throws a `SystemError`. */
  static start(command: readonly string[], env: Record<string, string>, role: Role): Child {
    const words = memoryFile("stderr");
    try {
      return new Child(spawn(command, env, words), role, words);
    } catch (error) {
      if (error instanceof SystemError) libc.close(words);
      throw error;
    }
  }

  send(message: ToDaemon, fds?: readonly number[]): void {
    this.link?.send(message, fds);
  }

  /** Joins it to `active` by a stream that does not pass the supervisor. */
  follow(active: Child): void {
    const ends = streamPair();
    [active, this].forEach((each, index) =>
      each.send({ type: "feed", pid: this.pid }, [ends[index]])
    );
    for (const fd of ends) libc.close(fd);
    this.phase = "fed";
  }

  answered(): void {
    this.#pinged = false;
    this.#silence = this.#sleepingTicks = 0;
  }

  /** Call once a tick. */
  hangs(): boolean {
    if (!this.#pinged) {
      this.#pinged = true;
      if (this.phase !== "starting") this.send({ type: "ping" });
      return false;
    }
    const state = stateOf(this.pid) ?? "";
    // One that works through a config often waits a moment for the threads that collect its garbage.
    this.#sleepingTicks = state === "S" ? this.#sleepingTicks + 1 : 0;
    if (this.phase !== "starting" && this.#sleepingTicks * PING_INTERVAL >= PING_TIMEOUTS.S) {
      return true;
    }
    const busy = (this.phase === "starting" || this.busy) && state !== "T";
    this.#silence += PING_INTERVAL /
      (busy ? BUSY_PING_TIMEOUT : PING_TIMEOUTS[state] ?? DEFAULT_PING_TIMEOUT);
    return this.#silence >= 1;
  }

  /** Until its link has closed or it has been reaped, its process ID is nobody else's. */
  kill(): void {
    if (this.phase !== "gone") kill(this.pid);
  }

  /** What it has written to its standard error so far. It can be taken once. */
  takeStderr(): string {
    if (this.#words === undefined) return "";
    const text = readMemoryFile(this.#words);
    libc.close(this.#words);
    this.#words = undefined;
    return text;
  }

  /** Such as "was killed by SIGKILL". */
  describeEnd({ code, signal }: ExitStatus): string {
    if (this.killReason) return this.killReason;
    return signal
      ? `was killed by ${signal}`
      : code === undefined
      ? "has ended"
      : `exited with ${code}`;
  }
}
