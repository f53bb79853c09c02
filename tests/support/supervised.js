/** What the tests of supervised agents share. */

import { ITR_AGENT } from "./lab.js";
import { entry, nth, range } from "./messages.js";

export const DESTINATIONS = range(100, (index) => nth(index, 1));

/** A process that has ended, and that nobody has reaped, does not count. */
export function isAlive(pid) {
  try {
    return !/\) Z /.test(Deno.readTextFileSync(`/proc/${pid}/stat`));
  } catch {
    return false;
  }
}

/** A launcher whose shell script `install` replaces, as an upgrade would. At first it `works`. */
export function installation(lab) {
  const launcher = lab.path("launcher");
  const install = (script) =>
    Deno.writeTextFileSync(launcher, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  const works = `exec ${ITR_AGENT.join(" ")} "$@"`;
  install(works);
  return { install, works, env: { ITR_AGENT_LAUNCHER: launcher } };
}

/** A supervised sidecar that alone knows its mappings: it has no peer, no file and no Map-Server. */
export async function warmSidecar(lab, more, options) {
  const traffic = await lab.traffic();
  const server = await lab.mapServer(range(100, (index) => entry(`${nth(index)}/24`, lab.etr)));
  const a = await lab.daemon(lab.sidecar(lab.a, { peers: undefined, ...more }), {
    supervised: true,
    ...options,
  });
  await traffic.deliver(a, DESTINATIONS);
  await server.stop();
  await a.covered();
  return { a, ...traffic };
}
