/** iperf3 through two routers: ours, OOR's, the kernel's tunnel, and the kernel without a tunnel. */

import { OOR_BIN, oorXtr } from "../support/oor.js";
import { RIGHT, rloc, Sites } from "../support/sites.js";
import { inTurns, ratio, report, spread } from "./measure.js";

const SECONDS = "5";
const ENDS = [["a", "far", "10.2.0.0/24"], ["far", "a", "10.1.0.0/24"]];

async function registered(sites, count, startRouters) {
  const server = await sites.startServer();
  await Promise.all(startRouters());
  await server.until((status) => status.server.registrations === count);
}

const agents = (tun) => (sites) =>
  registered(sites, 4, () => ["a", "far"].map((name) => sites.startRouter(name, { tun })));

const ROUTERS = {
  ours: agents({ overlay: ["10.0.0.0/12", "2001:db8::/40"] }),
  learned: agents({}),
  oor: (sites) =>
    registered(sites, 2, () => ENDS.map(([, name, prefix]) => oorXtr(sites, name, [prefix]))),
  tunnel(sites) {
    for (const [name, other, prefix] of ENDS) {
      sites.ip(
        name,
        "link add gpe0 mtu 1464 type vxlan external gpe",
        "link set gpe0 up",
        `route add ${prefix} encap ip id 1 dst ${rloc(other)} dev gpe0`,
      );
    }
  },
  plain(sites) {
    for (const [name, other, prefix] of ENDS) {
      sites.ip(name, `route add ${prefix} via ${rloc(other)}`);
    }
  },
};

export async function gigabits(sites) {
  const { sum_received } = await sites.iperf(RIGHT, "--time", SECONDS, "--omit", "1");
  return sum_received.bits_per_second / 1e9;
}

async function datagrams(sites) {
  const options = ["--udp", "--length", "64", "--bitrate", "0", "--window", "200K"];
  const { bytes, seconds } = (await sites.iperf(RIGHT, ...options, "--time", SECONDS)).sum_received;
  return bytes / 64 / seconds;
}

export async function throughput() {
  await using stack = new AsyncDisposableStack();
  const networks = {};
  for (const [kind, start] of Object.entries(ROUTERS)) {
    if (kind === "oor" && !OOR_BIN) continue;
    await start(networks[kind] = stack.use(new Sites()));
    await networks[kind].connected();
  }
  const row = async (work, measure, digits, verdict) => {
    const { ours, learned, oor, tunnel, plain } = await inTurns(networks, measure);
    const others = Object.entries({
      "learned overlay": learned,
      OOR: oor,
      "VXLAN-GPE": tunnel,
      "no tunnel": plain,
    }).filter(([, values]) => values).map(([name, values]) => `${name} ${spread(values, digits)}`);
    report(work, others.join("; "), spread(ours, digits), verdict(ours, oor, tunnel));
  };
  await row("One TCP stream, veth with offloads, Gbit/s", gigabits, 2, (a, b) => ratio(a, b, 9));
  await row("64-byte UDP datagrams delivered a second", datagrams, 0, (a, b) => ratio(a, b, 3));
  for (const sites of Object.values(networks)) sites.likeWire("a", "far");
  await row(
    "One TCP stream, frames of the MTU, Gbit/s",
    gigabits,
    2,
    (ours, _, tunnel) => ratio(ours, tunnel, 0.95),
  );
}
