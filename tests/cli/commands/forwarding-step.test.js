/** The commands that turn on IPv6 forwarding, on a host that gets its routes by advertisements. */

import assert from "node:assert/strict";
import { ITR_AGENT, Lab } from "../../support/lab.js";
import { hex } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

/** RFC 4861 section 4.2, with a lifetime of 1,800 s. The kernel fills in the checksum. */
const ADVERTISEMENT = hex("86 00 0000 40 00 0708 00000000 00000000");

const SCRIPT = `
  agent() { ${ITR_AGENT.join(" ")} "$@"; }
  routes() { ip -6 route show default proto ra | grep -c 'dev wan.7'; }
  advertise() {
    for try in $(seq 50); do
      # The option is IPV6_MULTICAST_HOPS.
      socat -u FILE:advertisement 'IP6-SENDTO:[ff02::1]:58,so-bindtodevice=isp,setsockopt-int=41:18:255'
      [ $(routes) = 1 ] && break; sleep 0.1
    done 2> /dev/null
  }
  mount -t tmpfs none /etc/sysctl.d
  ip link add wan.7 type veth peer name isp; ip link add lan type veth peer name host
  sysctl -qw net.ipv6.conf.isp.accept_ra=0
  for link in lo wan.7 isp lan host; do ip link set $link up; done
  ip address add 192.0.2.11/24 dev wan.7
  init() { agent init --force --rloc 192.0.2.11 --eid 2001:db8:1::/48 --map-server 192.0.2.1; }
  doctor() { init > /dev/null; agent doctor -c agent.toml; }
  advertise; echo before $(routes)
  eval "$($0 | grep -o 'sysctl -w .*')" > /dev/null
  echo after $(routes)
  ip -6 route flush proto ra; advertise; echo renewed $(routes)
  sysctl -n net.ipv6.conf.all.forwarding net.ipv6.conf.lan.accept_ra
  init | grep -o 'sysctl -w [^>]*'`;

for (const command of ["init", "doctor"]) {
  Deno.test(
    `the step that ${command} prints keeps an advertised default route`,
    needs("root", "unshare", "ip", "socat", "sysctl"),
    async () => {
      await using lab = new Lab();
      Deno.writeFileSync(lab.path("advertisement"), ADVERTISEMENT);
      const { stdout, stderr } = await lab.run(["unshare", "-nm", "sh", "-c", SCRIPT, command]);
      assert.deepEqual(stdout.trim().split("\n"), [
        "before 1",
        "after 1",
        "renewed 1",
        "1",
        "1",
        "sysctl -w net.ipv6.conf.wan/7.accept_ra=2 net.ipv6.conf.all.forwarding=1",
      ], stdout + stderr);
    },
  );
}
