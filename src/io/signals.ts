/** Signals that mean nothing to the agent, and would end it or open the runtime's debugger. */

import { constants } from "node:os";
import { libc, loadLibc } from "./linux/libc.ts";

/** Log rotation and other programs' reloads send these, often to every process of a name. */
const USER = ["SIGUSR1", "SIGUSR2"] as const;

/**
 * Timers that a parent has left running, a file at its size limit, whose write then fails, a power
 * daemon's notice, and a log on a terminal that stops the jobs in its background.
 */
const OTHERS = ["SIGALRM", "SIGVTALRM", "SIGIO", "SIGXFSZ", "SIGPWR", "SIGTTOU"] as const;

const SIG_IGN = 1n;
const SIG_BLOCK = 0;
const SIGSET_WORDS = 32;

export function ignoreStraySignals(daemon: boolean): void {
  if (Deno.build.os === "windows") return;
  // The runtime installs its handler for a signal once, and its debugger asks half a second after
  // the start. So a listener must come first, or that would undo what follows.
  Deno.addSignalListener("SIGUSR1", closeDebugger);
  const native = loadLibc() === undefined;
  for (const name of daemon ? [...USER, ...OTHERS] : USER) {
    if (native) libc.signal(constants.signals[name], SIG_IGN);
    else if (name in constants.signals) Deno.addSignalListener(name, () => {});
  }
  if (!daemon) return;
  // Until the daemon listens, it has yet to read its config.
  Deno.addSignalListener("SIGHUP", () => {});
  // A child inherits this, and is safe however long its runtime takes to start.
  const blocked = new Uint32Array(SIGSET_WORDS).fill(1 << constants.signals.SIGUSR1 - 1, 0, 1);
  if (native) libc.sigprocmask(SIG_BLOCK, blocked, null);
}

/** Without libc, and without the launcher that blocks the signal, it can only be closed again. */
function closeDebugger(): void {
  setTimeout(async () => (await import("node:inspector")).close());
}
