/** The config and the socket of a system service, in a mount namespace that hides the machine's. */

import assert from "node:assert/strict";
import { ITR_AGENT, Lab, ROOT } from "../support/lab.js";
import { needs } from "../support/needs.js";

const SERVICE = `
  mount -t tmpfs none /etc
  mount -t tmpfs none /run
  mkdir -m 700 /etc/itr-agent /run/itr-agent
  echo 'rloc = "127.0.0.1"' > /etc/itr-agent/agent.toml
  exec "$@"`;

Deno.test(
  "commands fall back on the service's config and socket",
  needs("root", "unshare"),
  async () => {
    await using lab = new Lab();
    const cli = (...args) =>
      lab.run(["unshare", "-m", "sh", "-ec", SERVICE, "-", ...ITR_AGENT, ...args]);
    assert.match((await cli("check")).stdout, /^\/etc\/itr-agent\/agent.toml is valid/);
    assert.equal((await cli("check", "-c", "agent.toml")).code, 2);
    assert.equal((await cli("init")).code, 0);
    assert.match((await cli("check")).stdout, /^agent.toml is valid/);
  },
);

Deno.test("a user who may not ask the service is told so", needs("root", "unshare"), async () => {
  await using lab = new Lab();
  // The runtime and its cache are root's, so the user is changed once the program has loaded.
  const script = `
    const { main } = await import("${ROOT}/src/cli/main.ts");
    await import("${ROOT}/src/cli/commands/peers.ts");
    Deno.dlopen("libc.so.6", { setuid: { parameters: ["u32"], result: "i32" } }).symbols.setuid(54321);
    Deno.exit(await main(["peers"]));`;
  const words = [Deno.execPath(), "eval", "-c", `${ROOT}/deno.json`, script];
  const { code, stderr } = await lab.run(["unshare", "-m", "sh", "-ec", SERVICE, "-", ...words]);
  assert.equal(code, 1);
  assert.match(stderr, /^itr-agent: cannot open \/run\/itr-agent\/agent.sock: .*use sudo.*\n$/);
});
