import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { Traffic } from "../../../src/cli/commands/demo/traffic.ts";
import { parseAddress } from "../../../src/wire/text.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { eventually, ITR_AGENT, Lab } from "../../support/lab.js";

/** The processes and files that a demo has left in the lab's folder. */
function leftovers(lab) {
  const commandOf = ({ name }) => {
    try {
      return Deno.readTextFileSync(`/proc/${name}/cmdline`);
    } catch {
      return "";
    }
  };
  const processes = [...Deno.readDirSync("/proc")].map(commandOf).filter((command) =>
    command.includes(lab.folder)
  );
  return [...processes, ...Array.from(Deno.readDirSync(lab.folder), ({ name }) => name)];
}

Deno.test("the demo hides a crash, and a restart only with a peer, and cleans up", async () => {
  await using lab = new Lab();
  const { code, stdout, stderr } = await lab.run([...ITR_AGENT, "demo", "--json"], {
    env: { TMPDIR: lab.folder },
  });
  assert.deepEqual([code, stderr, leftovers(lab)], [0, "", []]);
  const { with_peer: [, down, after], without_peers: [before, downAlone, alone], peers } = JSON
    .parse(
      stdout,
    );
  assert.ok(after.sent > 0 && before.delivered > 0);
  for (const { sent, delivered } of [down, downAlone]) {
    assert.ok(sent > 100 && sent - delivered <= 1);
  }
  assert.deepEqual([after.delivered, alone.delivered, peers.map(({ state }) => state)], [
    after.sent,
    0,
    ["ready"],
  ]);
});

Deno.test("the demo cleans up on Ctrl-C", async () => {
  await using lab = new Lab();
  const demo = lab.spawn([...ITR_AGENT, "demo"], { env: { TMPDIR: lab.folder } });
  await eventually(() => demo.stdout.includes("the xTR sends"));
  assert.ok(leftovers(lab).length > 5);
  await demo.stop("SIGINT");
  assert.deepEqual([demo.code, demo.stderr, leftovers(lab)], [130, "", []]);
});

Deno.test("the demo waits for an agent that lags, and not for a packet that is lost", async () => {
  await using lab = new Lab();
  await using traffic = await Traffic.open(lab.xtr, lab.etr);
  const [agent, queue] = [createSocket("udp4"), []];
  await new Promise((resolve) => agent.bind(DATA_PORT, lab.a, resolve));
  lab.defer(() => agent.close());
  agent.on("message", (bytes) => queue.push(bytes));
  const address = parseAddress(lab.a);
  const tally = traffic.beginPhase(address);
  traffic.start(10);
  await eventually(() => tally.sent >= 20);
  const drained = traffic.drain(address);
  await eventually(() => queue.length > 0);
  queue.shift();
  const pace = 600 / tally.sent;
  const relay = setInterval(() => queue[0] && agent.send(queue.shift(), DATA_PORT, lab.etr), pace);
  await drained.finally(() => clearInterval(relay));
  assert.equal(tally.delivered, tally.sent - 1);
});
