/** What a router says of its host's firewall, beside what the kernel does with real packets. */

import assert from "node:assert/strict";
import { assertCleared, assertNamed, findingsOf } from "../../support/health.js";
import { connectedSites } from "../../support/host.js";
import { eventually } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { LEFT, RIGHT, Sites } from "../../support/sites.js";

const options = needs("root", "ip", "ping", "nft", "iptables-nft", "socat");

const EXAMPLE = new URL("../../../config/firewall.nft", import.meta.url).pathname;

const chain = (hook, rules, policy = "drop", more = "") =>
  `nft 'table inet t { ${more} chain c { type filter hook ${hook} priority 0; policy ${policy}; ${rules} }; }'`;
const iptables = (...lines) => lines.map((line) => `iptables-nft ${line}`).join("; ");
const STATEFUL = "ct state vmap { established : accept, related : accept, invalid : drop };";

const DOCKER = iptables(
  "-P FORWARD DROP",
  "-N DOCKER-USER",
  "-A DOCKER-USER -j RETURN",
  "-A FORWARD -j DOCKER-USER",
  "-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
  "-A FORWARD -i docker0 ! -o docker0 -j ACCEPT",
);
const UFW = iptables(
  "-P INPUT DROP",
  "-N user",
  "-A INPUT -i lo -j ACCEPT",
  "-A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
  "-A INPUT -m conntrack --ctstate INVALID -j DROP",
  "-A INPUT -p udp --sport 67 --dport 68 -j ACCEPT",
  "-A INPUT -p udp -d 224.0.0.251 -j ACCEPT",
  "-A INPUT -j user",
  "-A INPUT -m limit --limit 3/min -j LOG",
  "-A user -p tcp --dport 22 -m comment --comment ssh -j ACCEPT",
  "-A user -p udp -m multiport --dports 53,4000:4340,4342 -j ACCEPT",
);
const zones = (ports) =>
  chain(
    "input",
    `${STATEFUL} ct status dnat accept; iifname "lo" accept; jump zones; reject;`,
    "accept",
    `chain trusted { accept; }; chain public { udp dport ${ports} ct state { new, untracked } accept; };
     chain zones { iifname vmap { "lan" : goto trusted }; goto public; };`,
  );

const NEW = /every new connection over IPv4 from the site into lisp0/;
const DATA = /UDP port 4341 over IPv4, on wan/;

/** The commands, and what is to be said of IPv4. With nothing to say, a connection opens. */
const FIREWALLS = {
  "the example": [`nft -f ${EXAMPLE}`],
  "the example, for another site": [`sed s/10.1.0.0/10.9.0.0/ ${EXAMPLE} | nft -f -`, NEW],
  "the example, for another device": [`sed s/lisp0/lisp1/ ${EXAMPLE} | nft -f -`, NEW],
  "Docker's": [DOCKER, NEW],
  "Docker's, opened": [
    `${DOCKER}; ${
      iptables("-I DOCKER-USER -i lisp+ -j ACCEPT", "-I DOCKER-USER -o lisp+ -j ACCEPT")
    }`,
  ],
  "Docker's, opened one way": [
    `${DOCKER}; ${iptables("-I DOCKER-USER -o lisp0 -j ACCEPT")}`,
    /all TCP and UDP over IPv4 from lisp0 to the site/,
  ],
  "ufw's": [UFW, DATA],
  "ufw's, opened": [`${UFW}; ${iptables("-A user -p udp --dport 4341 -j ACCEPT")}`],
  "ufw's, opened by a range": [
    `${UFW}; ${iptables("-A user -p udp -m multiport --dports 4300:4400 -j ACCEPT")}`,
  ],
  "ufw's, opened for one sender": [`${UFW}; ${iptables("-A user -s 192.0.2.20 -j ACCEPT")}`],
  "a rejection": [iptables("-A INPUT -p udp ! --dport 4342 -j REJECT"), DATA],
  "zones": [zones("{ 53, 4000-4340, 4342-5000 }"), DATA],
  "zones, opened": [zones("{ 53, 4341-4342 }")],
  "zones, opened by a list": [zones("{ 4341, 4342 }")],
  "only outbound connections": [chain("forward", `${STATEFUL} iif "lan" accept;`)],
  "only inbound connections": [
    chain("forward", `${STATEFUL} oifname { "wan", "lan" } accept;`),
    NEW,
  ],
  "only answers": [chain("forward", STATEFUL), NEW],
  "only one service": [chain("forward", `${STATEFUL} tcp dport 7000 accept;`)],
  "only from other networks": [
    chain("forward", "ip saddr != { 10.2.0.0/24, 172.16.0.0/12 } counter drop;", "accept"),
    NEW,
  ],
  "a mark": [chain("forward", "meta mark set 1; meta mark 1 accept;")],
  "a rate": [chain("forward", "limit rate over 1000/second drop;", "accept")],
  "a dormant table": [chain("forward", "", "drop", "flags dormant;")],
  "a large set": [
    chain("input", `udp dport { $(seq -s, 1 2 9999), 4342 } accept; meta l4proto != udp accept;`)
      .replace(/\$\(.*?\)/, "'$&'"),
  ],
  "a long chain": [
    `${chain("forward", "")}; (seq -f 'add rule inet t c iifname x%g accept' 2000
     echo add rule inet t c accept) | nft -f -`,
  ],
};

Deno.test("doctor blames just the firewalls that let no connection open", options, async (t) => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  sites.spawn(sites.inside("right", "socat", "TCP-LISTEN:7000,fork,reuseaddr", "/dev/null"));
  const opens = async () =>
    (await sites.run(
      sites.inside("left", "socat", "/dev/null", `TCP:${RIGHT}:7000,connect-timeout=0.7`),
    )).code === 0;
  await eventually(opens);
  for (const [name, [commands, expected]] of Object.entries(FIREWALLS)) {
    await t.step(name, async () => {
      sites.sh("a", `nft flush ruleset; ${commands}`);
      assert.equal(await opens(), !expected);
      const blames = (list) =>
        list.filter(({ check, message }) => check === "firewall" && message.includes("IPv4"))
          .map(({ message }) => message);
      const fits = (said) => expected ? said.length === 1 && expected.test(said[0]) : !said.length;
      await a.until(({ problems }) => fits(blames(problems)), 10_000);
      const said = blames((await findingsOf(a)).problems);
      assert.ok(fits(said), `${said}`);
    });
  }
});

Deno.test("a firewall is named while it is there, and before a start", options, async () => {
  await using sites = new Sites();
  const { a, server } = await connectedSites(sites);
  const fault = {
    check: "firewall",
    severity: "error",
    comes: /ERROR +the firewall drops every new connection over IPv4 .*chain "ip filter FORWARD"/,
    goes: /no longer so: the firewall drops/,
  };
  sites.sh("a", DOCKER);
  await assertNamed(a, fault);
  assert.equal((await a.status()).ready, true);
  assert.equal(await sites.ping("right", LEFT, 1, "-W", "0.3"), 0);
  sites.sh("a", iptables("-P FORWARD ACCEPT"));
  await assertCleared(a, fault);

  sites.sh("a", `nft flush ruleset; ${chain("forward", "meta nfproto ipv4 accept;")}`);
  sites.sh("server", chain("input", STATEFUL));
  for (const [daemon, words] of [[a, /IPv6 from the site/], [server, /UDP port 4342/]]) {
    await daemon.stop();
    const { problems } = await findingsOf(daemon);
    assert.match(problems.filter(({ check }) => check === "firewall")[0].message, words);
  }
});
