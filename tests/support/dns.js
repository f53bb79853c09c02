/** Tests with a name server of their own, in a network and a mount namespace of their own. */

import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { Lab } from "./lab.js";
import { needs } from "./needs.js";

const INSIDE = "ITR_TEST_OWN_DNS";

const SET_UP = `ip link set lo up
for file in resolv.conf nsswitch.conf; do mount --bind $file /etc/$file; done
cd "$0"; exec "$@"`;

class NameServer {
  /** IPv4 addresses by name. */
  names = {};
  /** It reads its queries, and answers none. */
  hangs = false;
  /** The names that were asked for. */
  asked = [];
  #socket = createSocket("udp4").on("message", (query, from) => this.#answer(query, from));

  listen() {
    return new Promise((resolve) => this.#socket.bind(53, "127.0.0.1", resolve));
  }

  close() {
    this.#socket.close();
  }

  #answer(query, { address, port }) {
    const labels = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1) {
      labels.push(query.toString("ascii", at + 1, at + 1 + query[at]));
    }
    const [name, wantsIpv4] = [labels.join("."), query[at + 2] === 1];
    if (wantsIpv4) this.asked.push(name);
    if (this.hangs) return;
    const found = wantsIpv4 ? this.names[name] ?? [] : [];
    const code = this.names[name] ? 0 : 3;
    const header = [query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, found.length, 0, 0, 0, 0];
    const records = found.flatMap((each) =>
      [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4].concat(each.split(".").map(Number))
    );
    this.#socket.send(
      Uint8Array.of(...header, ...query.subarray(12, at + 5), ...records),
      port,
      address,
    );
  }
}

/** `file` is the test's own, which is run again inside. `body` gets a `Lab` and the name server. */
export function testWithDns(file, name, body) {
  Deno.test(name, needs("root", "unshare", "ip"), async () => {
    await using lab = new Lab();
    if (Deno.env.has(INSIDE)) {
      const dns = new NameServer();
      await dns.listen();
      lab.defer(() => dns.close());
      return await body(lab, dns);
    }
    Deno.writeTextFileSync(
      lab.path("resolv.conf"),
      "nameserver 127.0.0.1\noptions timeout:4 attempts:1\n",
    );
    Deno.writeTextFileSync(lab.path("nsswitch.conf"), "hosts: dns\n");
    const test = [Deno.execPath(), "test", "-A", "--no-check", "--filter", name, file];
    const { code, stdout, stderr } = await lab.run(
      ["unshare", "--mount", "--net", "sh", "-ec", SET_UP, Deno.cwd(), ...test],
      { env: { [INSIDE]: "1" } },
    );
    assert.ok(code === 0 && stdout.includes(" 1 passed"), stdout + stderr);
  });
}
