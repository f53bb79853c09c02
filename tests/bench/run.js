/** deno task bench [NAME...]. The namespace rows need root and some tools; peers, OOR_BIN and LISPERS_DIR. */

import { cpus } from "node:os";
import { ITR_AGENT, ROOT } from "../support/lab.js";
import { needs } from "../support/needs.js";
import { allocation } from "./allocation.js";
import { config } from "./config.js";
import { delays } from "./delays.js";
import { faults } from "./faults.js";
import { forwarding } from "./forwarding.js";
import { mapServer } from "./map-server.js";
import { report } from "./measure.js";
import { recovery, start } from "./recovery.js";
import { refill } from "./refill.js";
import { requests } from "./requests.js";
import { scaling } from "./scaling.js";
import { scan } from "./scan.js";
import { steering } from "./steering.js";
import { supervisor } from "./supervisor.js";
import { throughput } from "./throughput.js";

// The launcher sets how the heap grows.
ITR_AGENT.splice(0, Infinity, `${ROOT}/bin/itr-agent`);

const IN_NAMESPACES = {
  faults,
  supervisor,
  throughput,
  forwarding,
  requests,
  allocation,
  refill,
  steering,
};
const BENCHMARKS = {
  ...IN_NAMESPACES,
  recovery,
  delays,
  config,
  start,
  scan,
  scaling,
  "map-server": mapServer,
};
const names = Deno.args.length > 0 ? Deno.args : Object.keys(BENCHMARKS);
if (!names.every((name) => name in BENCHMARKS)) {
  console.error(`choose from: ${Object.keys(BENCHMARKS).join(", ")}`);
  Deno.exit(2);
}

console.log(
  `${cpus().length} x ${cpus()[0].model}, Linux ${Deno.osRelease()}, Deno ${Deno.version.deno}\n`,
);
report("Work", "Beside it", "itr-agent", "Result");
report("---", "---", "---", "---");
for (const name of names) {
  if (
    name in IN_NAMESPACES &&
    needs("root", "ip", "iperf3", "ping", "keepalived", "curl", "ethtool").ignore
  ) {
    report(name, "needs root, ip, iperf3, ping, keepalived, curl and ethtool", "");
  } else await BENCHMARKS[name]();
}
