/** What the tests of the metrics listener share. */

import { dataPacket, entry, nth, range } from "./messages.js";

export const withMetrics = (config) => ({ ...config, metrics: { listen: `${config.rloc}:9342` } });
export const urlOf = ({ address }, path = "/") => `http://${address}:9342${path}`;

export async function ask(daemon, path, method = "GET") {
  const response = await fetch(urlOf(daemon, path), { method });
  const { status, headers } = response;
  return { status, headers: Object.fromEntries(headers), body: await response.text() };
}

export const SITE = { name: "paris", key: "the key of the site", prefixes: ["172.16.0.0/12"] };

/** A Map-Server with 100 mappings to `lab.etr`, which takes the registrations of `SITE`. */
export function startServer(lab, more) {
  const mappings = range(100, (index) => entry(`${nth(index)}/24`, lab.etr));
  return lab.daemon(withMetrics({
    rloc: lab.server,
    server: { mappings, bulk_allow: [`${lab.net}.0/27`], sites: [SITE], ...more },
  }));
}

/** The locator of those mappings, which answers probes. */
export function startFarEnd(lab) {
  return lab.daemon({ rloc: lab.etr, database: [entry("10.0.0.0/8", lab.etr)] });
}

/** The part of a config that registers `prefixes` at `rloc`. */
export function registering(lab, rloc, prefixes, key = SITE.key) {
  return {
    database: prefixes.map((prefix) => entry(prefix, rloc)),
    map_servers: [{ address: lab.server, key }],
  };
}

/** Until the test ends, `from` sends `rate` packets of 1,000 bytes a second. */
export async function stream(lab, from, to, rate) {
  const [socket, startedAt] = [await lab.udp(from), performance.now()];
  let sent = 0;
  const timer = setInterval(() => {
    for (; sent < (performance.now() - startedAt) * rate / 1000; sent++) {
      socket.send(to, dataPacket(nth(sent % 100, 1), { size: 972 }), 4341);
    }
  }, 20);
  lab.defer(() => clearInterval(timer));
}
