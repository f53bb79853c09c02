/** Walks every command and option of the program. */

import assert from "node:assert/strict";
import { buildProgram } from "../../../src/cli/program.ts";
import { Lab } from "../../support/lab.js";
import { entry } from "../../support/messages.js";

/** The options that the command would get, or what it complains of. It does nothing. */
function parse(name, words) {
  const program = buildProgram();
  const command = program.commands.find((each) => each.name() === name);
  let complaint = "";
  command.action(() => {}).configureOutput({ writeErr: (text) => complaint += text });
  try {
    program.parse([name, ...words], { from: "user" });
    return command.opts();
  } catch {
    return complaint;
  }
}

const sampleOf = ({ argChoices }, index) => argChoices?.[index] ?? `${index + 1}`;

for (const command of buildProgram().commands) {
  Deno.test(`${command.name()} loses no value and no argument`, () => {
    const { options, registeredArguments: operands } = command;
    const run = (flag, words) => {
      const needed = options.filter(({ mandatory, long }) => mandatory && long !== flag);
      const rest = [
        ...operands.map((each) => sampleOf(each, 0)),
        ...needed.flatMap(({ long }) => [long, "1"]),
      ];
      return parse(command.name(), [...rest, ...words]);
    };
    for (const option of options.filter(({ required }) => required)) {
      const { long, short } = option;
      const [one, two] = [sampleOf(option, 0), sampleOf(option, 1)];
      assert.equal(typeof run(long, [long, one, `${long}=${one}`]), "object", long);
      assert.match(run(long, [long, ""]), /^error: /, long);
      const both = run(long, [long, one, short ?? long, two]);
      if (typeof both === "string") assert.match(both, /takes one value/, long);
      else assert.deepEqual(both[option.attributeName()], [one, two], long);
    }
    if (!operands.at(-1)?.variadic) assert.match(run("", ["more"]), /too many arguments/);
  });
}

Deno.test("each flag of each asking command has an effect, or is refused", async () => {
  await using lab = new Lab();
  const mappings = ["10.0.0.0/24", "10.0.1.0/24", "[7]10.0.0.0/24"].map((eid) =>
    entry(eid, lab.etr)
  );
  await lab.mapServer(mappings);
  const a = await lab.daemon(lab.sidecar(lab.a, { resolvers: [{ address: lab.server }] }));
  await a.until(({ cache }) => cache.entries === 3);
  const json = async (...args) => JSON.parse((await lab.cli(...args, "--json")).stdout);

  const asking = buildProgram().commands.filter((command) =>
    command.options.some(({ long }) => long === "--socket") &&
    !["doctor", "reload", "restart"].includes(command.name())
  );
  assert.ok(asking.length >= 9);
  for (const name of asking.map((command) => command.name())) {
    const { code, stderr } = await lab.cli(name, "-c", a.file, "--socket", lab.path("other.sock"));
    assert.deepEqual([code, /leave one of the two out/.test(stderr)], [2, true], name);
  }
  assert.deepEqual(await json("peers", "-c", a.file, "--socket", "./agent1.sock"), []);
  const early = await lab.cli("--socket", a.socket, "peers");
  assert.deepEqual([early.code, /options follow their command/.test(early.stderr)], [2, true]);

  const lookup = ["lookup", "--resolver", lab.server, "--instance", "7"];
  assert.equal((await lab.cli(...lookup, "[0]10.0.0.1")).code, 2);
  const mixed = await json(...lookup, "[0]10.0.0.1", "10.0.0.1");
  assert.deepEqual(mixed.map(({ instance }) => instance), [0, 7]);
  assert.equal((await a.cli("trace", "[0]10.0.0.1", "--instance", "7")).code, 2);

  const { file } = lab.prepare({ rloc: lab.b, resolvers: [{ address: "nowhere.invalid" }] });
  assert.equal((await json(...lookup, "10.0.0.1", "-c", file)).length, 1);
  assert.equal((await json("bulk", lab.server, "-c", file)).length, 3);

  const { deliver } = await lab.traffic();
  await deliver(a, ["10.0.0.1", "10.0.1.1", "10.0.1.2"]);
  const traffic = (...args) => json("traffic", "--socket", a.socket, ...args);
  assert.deepEqual((await traffic("--top", "1")).prefixes, [
    { eid: "10.0.1.0/24", instance: 0, packets: 2, bytes: 64, uncounted_bytes: 0 },
  ]);
  assert.deepEqual((await traffic("--interval", "0.1")).locators, []);
});
