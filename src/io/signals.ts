/** Signals that mean nothing to the agent, and would end it or open the runtime's debugger. */

import { constants } from "node:os";
import { libc, loadLibc } from "./linux/libc.ts";

/** Log rotation and other programs' reloads send these, often to every process of a name. */
const USER = ["SIGUSR1", "SIGUSR2"] as const;

/**
 * These come from timers that a parent has left running, a write beyond the file size limit, a
 * power daemon, and a terminal that stops background jobs when they write.
 */
const OTHERS = ["SIGALRM", "SIGVTALRM", "SIGIO", "SIGXFSZ", "SIGPWR", "SIGTTOU"] as const;

const SIG_IGN = 1n;
const SIG_BLOCK = 0;
const SIGSET_WORDS = 32;

export function ignoreStraySignals(daemon: boolean): void {
  if (Deno.build.os === "windows") return;
  // Deno installs its handler for a signal only once, and its debugger asks for SIGUSR1 half a
  // second after the start. Adding a listener first keeps the debugger from undoing SIG_IGN below.
  Deno.addSignalListener("SIGUSR1", closeDebugger);
  const native = loadLibc() === undefined;
  for (const name of daemon ? [...USER, ...OTHERS] : USER) {
    if (native) libc.signal(constants.signals[name], SIG_IGN);
    else if (name in constants.signals) Deno.addSignalListener(name, () => {});
  }
  if (!daemon) return;
  // A SIGHUP before the daemon's own listener can be ignored, as the config has yet to be read.
  Deno.addSignalListener("SIGHUP", () => {});
  // A child inherits the blocked signal, and so is safe however long its runtime takes to start.
  const blocked = new Uint32Array(SIGSET_WORDS).fill(1 << constants.signals.SIGUSR1 - 1, 0, 1);
  if (native) libc.sigprocmask(SIG_BLOCK, blocked, null);
}

/**
 * Without libc and the launcher, SIGUSR1 does open the debugger, which can only be closed again.
 */
function closeDebugger(): void {
  setTimeout(async () => (await import("node:inspector")).close());
}
