/** `run`: the daemon's process, with its signals, under a service manager or a supervisor. */

import { ServiceManager } from "../io/linux/systemd.ts";
import { standardError } from "../io/standard-error.ts";
import { Daemon } from "./daemon.ts";
import { dropPermissions } from "./permissions.ts";
import { NameService } from "./process/name-service.ts";
import { readAtStart } from "./process/names.ts";
import type { Ending } from "./supervised/active.ts";
import { SUPERVISOR_VARIABLE } from "./supervisor/messages.ts";

/** A daemon that has started. `terminate` is its answer to SIGTERM and SIGINT. */
interface StartedDaemon {
  readonly daemon: Daemon;
  readonly ending: PromiseWithResolvers<Ending>;
  terminate(signal: string): void;
}

export async function run(file: string): Promise<void> {
  standardError.engage();
  const supervisorAddress = Deno.env.get(SUPERVISOR_VARIABLE);
  const manager = new ServiceManager();
  // The config is read before signals are caught, so that Ctrl-C ends the wait for a silent pipe.
  const startingAlone = supervisorAddress ? undefined : startAlone(file);
  const started = Promise.withResolvers<StartedDaemon>();
  let running: StartedDaemon | undefined;
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    // Before the start there is nothing to save, and a second signal does not wait for the stop.
    Deno.addSignalListener(signal, () => {
      if (!running) return void standardError.exit(0);
      running.terminate(signal);
      if (!supervisorAddress) running = undefined;
    });
  }
  Deno.addSignalListener("SIGHUP", () => {
    // A spare gets its config from the daemon that it follows.
    if (running || !supervisorAddress) {
      started.promise.then((each) => each.daemon.reloader.signal());
    }
  });

  const current = running = supervisorAddress
    ? await (await import("./supervised/successor.ts")).succeed(file, supervisorAddress)
    : await startingAlone!;
  const { daemon } = current;
  dropPermissions(daemon.running.config);
  addEventListener("unhandledrejection", (event) => {
    event.preventDefault();
    daemon.reportBug(event.reason);
  });
  started.resolve(current);
  if (manager.problem) {
    daemon.log.write("setup_warning", `cannot notify the service manager: ${manager.problem}`);
  }
  manager.notify("READY=1");
  if (manager.watchdogInterval) {
    setInterval(() => manager.notify("WATCHDOG=1"), manager.watchdogInterval);
  }
  const ending = await current.ending.promise;
  if ("successor" in ending) return await daemon.leave(ending.successor);
  daemon.log.write("stopping", `stopping on ${ending.signal}`);
  manager.notify("STOPPING=1");
  await daemon.stop();
}

async function startAlone(file: string): Promise<StartedDaemon> {
  const names = new NameService();
  const daemon = await Daemon.open(file, await readAtStart(file, names, false), names);
  try {
    daemon.start();
  } catch (error) {
    await daemon.close();
    throw error;
  }
  const ending = Promise.withResolvers<Ending>();
  return { daemon, ending, terminate: (signal) => ending.resolve({ signal }) };
}
