/** iperf3 through two routers: ours, OOR's, and the kernel's without a tunnel. */

import { OOR_BIN, oorXtr } from "../support/oor.js";
import { RIGHT, rloc, Sites } from "../support/sites.js";
import { ratio, repeat, report, spread } from "./measure.js";

const SECONDS = "5";

const ROUTERS = {
  ours: (sites) => Promise.all(["a", "far"].map((name) => sites.startRouter(name))),
  oor: (sites) =>
    Promise.all([oorXtr(sites, "a", ["10.1.0.0/24"]), oorXtr(sites, "far", ["10.2.0.0/24"])]),
};

async function through(kind) {
  await using sites = new Sites();
  if (ROUTERS[kind]) {
    const server = await sites.startServer();
    await ROUTERS[kind](sites);
    await server.until((status) => status.server.registrations === (kind === "ours" ? 4 : 2));
  } else {
    sites.ip("a", `route add 10.2.0.0/24 via ${rloc("far")}`);
    sites.ip("far", `route add 10.1.0.0/24 via ${rloc("a")}`);
  }
  await sites.connected();
  const tcp = await repeat(async () =>
    (await sites.iperf(RIGHT, "--time", SECONDS, "--omit", "1")).sum_received.bits_per_second / 1e9
  );
  const udp = await repeat(async () => {
    const { bytes, seconds } = (await sites.iperf(
      RIGHT,
      "--udp",
      "--length",
      "64",
      "--bitrate",
      "0",
      "--time",
      SECONDS,
      "--window",
      "200K",
    )).sum_received;
    return bytes / 64 / seconds;
  });
  return { tcp, udp };
}

export async function throughput() {
  const [kernel, oor, ours] = [
    await through("kernel"),
    OOR_BIN && await through("oor"),
    await through("ours"),
  ];
  for (
    const [name, work, digits, target] of [["tcp", "One TCP stream, Gbit/s", 2, 10], [
      "udp",
      "64-byte UDP datagrams delivered a second",
      0,
      2.5,
    ]]
  ) {
    const peers = `${oor ? `OOR ${spread(oor[name], digits)}; ` : ""}no tunnel ${
      spread(kernel[name], digits)
    }`;
    report(work, peers, spread(ours[name], digits), ratio(ours[name], oor?.[name], target));
  }
}
