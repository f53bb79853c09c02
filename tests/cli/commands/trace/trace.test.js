import assert from "node:assert/strict";
import { eventually, ITR_AGENT, Lab } from "../../../support/lab.js";
import { entry, range, utf8 } from "../../../support/messages.js";

async function start(lab, options) {
  await lab.mapServer([entry("10.0.0.0/24", lab.etr)]);
  const a = await lab.daemon(lab.sidecar(lab.a), options);
  const trace = async (args, wrapper = []) => {
    const process = lab.spawn([...wrapper, ...ITR_AGENT, "trace", "--socket", a.socket, ...args]);
    await eventually(() => process.stderr.includes("Tracing "));
    return process;
  };
  return { a, trace, ...await lab.traffic() };
}

Deno.test("a trace ends at its count, at Ctrl-C and after head, and outlives a restart", async () => {
  await using lab = new Lab();
  const { a, trace, deliver } = await start(lab, { supervised: true });
  const counted = await trace(["10.0.0.0/24", "--json", "--count", "2"]);
  const piped = await trace(["10.0.0.0/24"], [
    "bash",
    "-o",
    "pipefail",
    "-c",
    '"$@" | head -1',
    "-",
  ]);
  const lasting = await trace(["--instance", "0"]);
  await deliver(a, ["10.0.0.1"]);
  await eventually(() => counted.code !== undefined && piped.code !== undefined);
  const events = counted.stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual(events.map(({ action, type }) => action ?? type), ["hold", "Map-Request"]);
  assert.match(piped.stdout, /^[\d:.]+Z packet .* miss, held\n$/);

  await a.query("restart");
  await eventually(() => lasting.stdout.includes("resumed"));
  await deliver(a, ["10.0.0.2"]);
  await eventually(() => lasting.stdout.includes("> 10.0.0.2 "));
  await lasting.stop("SIGINT");
  assert.deepEqual([counted.code, piped.code, lasting.code], [0, 0, 0]);
  assert.match(lasting.stderr, /^Tracing instance 0.*\n.*broke off.*\n$/);
});

for (const supervised of [false, true]) {
  Deno.test(`readers that stop or vanish harm nothing${supervised ? ", supervised" : ""}`, async () => {
    await using lab = new Lab();
    const { a, trace, deliver } = await start(lab, { supervised });
    const stopped = await trace(["10.0.0.0/24"]);
    const deaf = await Promise.all(range(7, async () => {
      const connection = await Deno.connect({ transport: "unix", path: a.socket });
      await connection.write(utf8('{"command":"trace"}\n'));
      await connection.read(new Uint8Array(1));
      return connection;
    }));
    assert.match((await a.cli("trace")).stderr, /8 traces are running/);
    stopped.signal("SIGSTOP");
    await deliver(a, range(4000, () => "10.0.0.1"));
    assert.equal((await a.status()).counters.encapsulated, 4000);
    stopped.signal("SIGCONT");
    const accounted = () =>
      stopped.stdout.split("encapsulated to").length - 1 +
      [...stopped.stdout.matchAll(/skipped +([\d,]+)/g)]
        .reduce((sum, [, count]) => sum + Number(count.replace(",", "")), 0);
    await eventually(() => accounted() >= 4000);

    deaf.pop().close();
    await eventually(async () => {
      const next = lab.spawn([...ITR_AGENT, "trace", "--socket", a.socket]);
      return (await eventually(() => next.stderr)).includes("Tracing");
    });
    assert.equal((await a.stop("SIGTERM")).code, 0);
    for (const connection of deaf) connection.close();
  });
}
