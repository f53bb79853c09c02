/** `run`: the daemon's process, with its signals and its service manager. */

import { loadConfig } from "../config/load.ts";
import { ServiceManager } from "../io/linux/systemd.ts";
import { Daemon } from "./daemon.ts";
import { dropPermissions } from "./permissions.ts";

export async function run(file: string): Promise<void> {
  const stop = Promise.withResolvers<string>();
  let started = false;
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    // Before the start there is nothing to save, and after a first signal the user is in a hurry.
    Deno.addSignalListener(signal, () => {
      if (!started) Deno.exit();
      started = false;
      stop.resolve(signal);
    });
  }
  const running = Promise.withResolvers<Daemon>();
  const manager = new ServiceManager();
  let reloads = running.promise;
  Deno.addSignalListener("SIGHUP", () => {
    reloads = reloads.then(async (daemon) => {
      manager.notify("RELOADING=1");
      await daemon.reload().catch((error) => daemon.reportFault(error));
      manager.notify("READY=1");
      return daemon;
    });
  });

  const config = await loadConfig(file);
  const daemon = await Daemon.start(file, config);
  dropPermissions(config);
  addEventListener("unhandledrejection", (event) => {
    event.preventDefault();
    daemon.reportFault(event.reason);
  });
  started = true;
  running.resolve(daemon);
  if (manager.problem) {
    daemon.log.write("setup_warning", `cannot notify the service manager: ${manager.problem}`);
  }
  manager.notify("READY=1");
  if (manager.watchdogInterval) {
    setInterval(() => manager.notify("WATCHDOG=1"), manager.watchdogInterval);
  }
  try {
    daemon.log.write(
      "stopping",
      `stopping on ${await Promise.race([stop.promise, daemon.failure.promise])}`,
    );
  } finally {
    manager.notify("STOPPING=1");
    await daemon.stop();
  }
}
