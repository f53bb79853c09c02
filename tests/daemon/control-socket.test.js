import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab } from "../support/lab.js";

for (const supervised of [false, true]) {
  Deno.test(`a deleted control socket comes back under ${supervised ? "supervise" : "run"}`, async () => {
    await using lab = new Lab();
    const socket = lab.path("run/agent.sock");
    const a = lab.prepare({ rloc: lab.a, server: {}, control_socket: socket }, { supervised });
    a.socket = socket;
    await a.start();
    const answers = (test) => eventually(() => a.status().then(test, () => false));
    for (const path of [socket, lab.path("run")]) {
      Deno.removeSync(path, { recursive: true });
      await answers(({ healthy }) => healthy);
      assert.equal(Deno.statSync(socket).mode & 0o777, 0o600);
    }
    for (const signal of supervised ? ["SIGKILL", "SIGTERM"] : []) {
      const { pid } = await a.covered();
      Deno.kill(pid, signal);
      await answers((status) => status.pid !== pid && status.uptime > 2);
    }
    await a.stop("SIGTERM");
    assert.equal(existsSync(socket), false);
  });
}
