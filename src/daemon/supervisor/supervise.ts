/** `supervise`: the supervisor's process, with its signals and its service manager. */

import { resolve } from "node:path";
import { queryAll, QueryError } from "../../control/client.ts";
import { Stats } from "../../host/stats.ts";
import { Cushion } from "../../io/linux/descriptor-room.ts";
import { loadLibc } from "../../io/linux/libc.ts";
import { ServiceManager } from "../../io/linux/systemd.ts";
import { RealClock } from "../../io/real-clock.ts";
import { explained, SystemError } from "../../io/system-error.ts";
import { Log } from "../log.ts";
import { ownCommand } from "../own-command.ts";
import { Supervisor } from "./supervisor.ts";

const CUSHION_REVIEW = 250;

export interface Outcome {
  readonly code: number;
  /** Why the first daemon could not start, as it has written to its standard error. */
  readonly words?: string;
}

/** `socket` is where a daemon of `file` answers, if an earlier supervisor has left one. */
export async function supervise(file: string, socket: string): Promise<Outcome> {
  const libcProblem = loadLibc();
  if (libcProblem) {
    throw new SystemError(`supervise needs Linux's C library, but ${libcProblem}`, {
      remedy: "use run",
    });
  }
  const clock = new RealClock((error) => log.bug(error));
  const stats = new Stats();
  const log: Log = new Log(clock, { level: "info", format: "text" }, stats);
  const cushion = new Cushion();
  setInterval(() => {
    if (!cushion.review()) return;
    log.write("setup_warning", `the supervisor is out of descriptors: ${explained("EMFILE")}`);
  }, CUSHION_REVIEW);
  const manager = new ServiceManager();
  const outcome = Promise.withResolvers<Outcome>();
  // systemd must hear READY=1 before it hears of any reload.
  let started = false;
  const supervisor = new Supervisor(clock, log, [...ownCommand(), "run", "-c", file], {
    settled(problem): void {
      started = true;
      manager.notify(`READY=1\nSTATUS=${problem ? `restart failed: ${problem}` : ""}`);
    },
    reloading: () => started && manager.notify("RELOADING=1"),
    reloaded: () => started && manager.notify("READY=1"),
    finished: (code, words) => outcome.resolve({ code, words }),
  });
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    Deno.addSignalListener(signal, () => {
      // A second signal does not wait for the daemon to withdraw and to save.
      if (supervisor.stopping) supervisor.children.killAll();
      manager.notify("STOPPING=1");
      supervisor.stop(signal);
    });
  }
  Deno.addSignalListener("SIGHUP", () => {
    if (started) manager.notify("RELOADING=1");
    supervisor.reload();
  });
  Deno.addSignalListener("SIGQUIT", () => supervisor.leave());
  if (manager.watchdogInterval) {
    setInterval(() => manager.notify("WATCHDOG=1"), manager.watchdogInterval);
  }
  await Promise.race([adopt(supervisor, file, socket, log), outcome.promise]);
  supervisor.restart();
  return await outcome.promise;
}

/**
 * Asks the daemon at `socket`, if there is one, to connect to this supervisor. A daemon that refuses
 * is not ours to replace, and our first daemon then fails because its ports are in use.
 */
async function adopt(
  { children }: Supervisor,
  file: string,
  socket: string,
  log: Log,
): Promise<void> {
  children.adopting = true;
  try {
    const terms = `${children.address} ${resolve(file)}`;
    const [{ pid }] = await queryAll<{ pid: number }>(socket, "adopt", terms);
    children.catchUp();
    log.write("adopted", `took over daemon ${pid}, which an earlier supervisor has left`);
  } catch (error) {
    if (!(error instanceof QueryError)) throw error;
  } finally {
    children.adopting = false;
  }
}
