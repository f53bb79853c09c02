/** The memory of a sidecar whose xTR scans a million destinations while no resolver answers. */

import { Lab } from "../support/lab.js";
import { missMillion } from "../support/scan.js";
import { peakMegabytes, report, verdict } from "./measure.js";

export async function scan() {
  await using lab = new Lab();
  const agent = await lab.daemon(lab.sidecar(lab.a));
  const peaks = [peakMegabytes(agent.process)];
  for await (const [sent] of missMillion(await lab.udp(lab.xtr), agent)) {
    if (sent % 500_000 === 0) peaks.push(peakMegabytes(agent.process));
  }
  const text = peaks.map(Math.round).join(", ");
  report("Peak MB at 0, 500,000 and 1,000,000 misses", "", text, verdict(150, peaks[2] <= 150));
}
