/** What the tests of supervised agents share. */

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
