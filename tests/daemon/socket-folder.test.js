/** The control socket's folder in /tmp, which any user could have made first. */

import assert from "node:assert/strict";
import { existsSync, rmSync } from "node:fs";
import { eventually, Lab, sleep } from "../support/lab.js";
import { needs } from "../support/needs.js";

/** The folder of a user who does not exist, and a daemon with its socket there. */
function setUp(lab) {
  const uid = 2e9 + crypto.getRandomValues(new Uint16Array(1))[0];
  const folder = `/tmp/itr-agent-${uid}`;
  lab.defer(() => rmSync(folder, { recursive: true, force: true }));
  const socket = `${folder}/agent.sock`;
  const agent = lab.prepare({ rloc: lab.a, server: {}, control_socket: socket });
  return { uid, folder, agent: Object.assign(agent, { socket }) };
}

const SPOILERS = {
  "belongs to another user": (folder, uid) => Deno.chownSync(folder, uid + 1, null),
  "can be written by other users": (folder) => Deno.chmodSync(folder, 0o777),
  "is a link or a file": (folder, _, lab) => {
    Deno.renameSync(folder, lab.path("elsewhere"));
    Deno.symlinkSync(lab.path("elsewhere"), folder);
  },
};

for (const [fault, spoil] of Object.entries(SPOILERS)) {
  Deno.test(`nobody uses a socket whose folder in /tmp ${fault}`, needs("root"), async () => {
    await using lab = new Lab();
    const { uid, folder, agent } = setUp(lab);
    Deno.mkdirSync(folder, { mode: 0o700 });
    Deno.chownSync(folder, uid, null);
    await agent.start();
    assert.equal((await agent.cli("registrations")).code, 0);

    spoil(folder, uid, lab);
    const { code, stderr } = await agent.cli("registrations");
    assert.ok(code !== 0 && stderr.includes(`${folder} ${fault}`), stderr);

    Deno.removeSync(agent.socket);
    await sleep(1500);
    assert.equal(existsSync(agent.socket), false, "the running daemon makes no new socket there");

    await agent.stop("SIGTERM");
    await assert.rejects(agent.start(), new RegExp(`${folder} ${fault}; remove`));
    assert.match((await lab.cli("doctor", "-c", agent.file)).stdout, new RegExp(fault));
  });
}

Deno.test("a daemon makes its folder in /tmp, and makes it again", needs("root"), async () => {
  await using lab = new Lab();
  const { folder, agent } = setUp(lab);
  await agent.start();
  Deno.removeSync(folder, { recursive: true });
  await eventually(() => agent.status().catch(() => false));
  assert.equal(Deno.statSync(folder).mode & 0o777, 0o700);
});
