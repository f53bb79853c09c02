/** Packets lost when OOR's xTR restarts, alone and with the sidecar. */

import { OOR_BIN, oorMapServer, oorXtr } from "../support/oor.js";
import { farMappings, Sites } from "../support/sites.js";
import { report } from "./measure.js";

const [PREFIXES, PACKETS] = [1000, 3];

async function losses(sidecar) {
  await using sites = new Sites();
  const server = await oorMapServer(sites, farMappings(PREFIXES));
  await sites.startRouter("far", { prefixes: ["10.64.0.0/10"] });
  if (sidecar) await sites.startSidecar();
  const lostAfterStart = async () => {
    const xtr = await oorXtr(sites, "a", ["10.1.0.0/24"], { sidecar });
    const delivered = await sites.sweep(PREFIXES, PACKETS);
    await xtr.stop();
    return PREFIXES * PACKETS - delivered;
  };
  await lostAfterStart();
  const withServer = await lostAfterStart();
  await server.stop();
  return [withServer, await lostAfterStart()];
}

export async function restart() {
  if (!OOR_BIN) return report("xTR restart", "needs OOR_BIN", "");
  const [alone, helped] = [await losses(), await losses("sidecar")];
  ["xTR restart, packets lost of 3,000", "The same, mapping system down"].forEach((work, index) => {
    report(
      work,
      `OOR alone ${alone[index]}`,
      `OOR with the sidecar ${helped[index]}`,
      `target 0: ${helped[index] === 0 ? "met" : "MISSED"}`,
    );
  });
}
