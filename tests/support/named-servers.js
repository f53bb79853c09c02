/** A sidecar whose resolver and Map-Server have a host name, for the tests with a name server. */

import { entry, nth, range } from "./messages.js";

export const NAME = "ms.example";
const SITES = [{ name: "site", key: "k", prefixes: ["172.16.0.0/12"], replay_protection: true }];

export const mapServer = (lab, rloc, more) =>
  lab.daemon({
    rloc,
    server: { sites: SITES, mappings: range(250, (index) => entry(`${nth(index)}/24`, lab.etr)) },
    ...more,
  });
export const router = (lab, more) =>
  lab.sidecar(lab.a, {
    peers: undefined,
    proxy_etrs: [lab.stranger],
    resolvers: [{ address: NAME, bulk: false }],
    map_servers: [{ address: NAME, key: "k" }],
    database: [entry("172.16.0.0/24", lab.a)],
    ...more,
  });

export const inUse = ({ resolvers, map_servers }) =>
  [...resolvers, ...map_servers].map(({ address }) => address);
export const problemsOf = (status) =>
  status.host_problems.filter(({ check }) => check === "dns").map(({ message, fails_readiness }) =>
    `${fails_readiness} ${message}`
  );
export const registered = (server) =>
  server.query("registrations").then((rows) => rows.some(({ eid }) => eid === "172.16.0.0/24"));
