/** What a terminal shows. */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT, Lab } from "../support/lab.js";
import { entry, range } from "../support/messages.js";
import { needs } from "../support/needs.js";

const HOME = "\x1b[H";
const CLEARS = ["\x1b[K", "\x1b[J"];
/** Deno clears its progress bar, even if it has shown none. */
const RUNTIMES_OWN = "\x1b[0G\x1b[2K\x1b[J";

/** Runs a command on a terminal. Returns a function that waits for a screen, and sees that it fits. */
function terminal(lab, [columns, rows], ...words) {
  const command = `stty cols ${columns} rows ${rows}; exec ${[...ITR_AGENT, ...words].join(" ")}`;
  const process = lab.spawn(["script", "-qec", command, "/dev/null"], { stdin: "piped" });
  lab.defer(() => process.child.stdin.close().catch(() => {}));
  // The last of several may not be whole yet.
  const screen = () => {
    const text = process.stdout.replaceAll("\r", "").replaceAll(RUNTIMES_OWN, "");
    // A terminal may save each screen that is cleared whole, until its history has nothing else.
    assert.ok(!text.includes(`${HOME}\x1b[J`));
    const screens = CLEARS.reduce((rest, each) => rest.replaceAll(each, ""), text).split(HOME);
    return screens.at(-2) ?? (process.code === 0 ? screens[0] : "");
  };
  return async (pattern) => {
    const shown = await eventually(() => pattern.test(screen()) && screen())
      .catch(() => assert.fail(screen()));
    const lines = shown.split("\n");
    assert.ok(lines.length <= rows && lines.every(({ length }) => length <= columns), shown);
    return shown;
  };
}

Deno.test(
  "a watch fits the terminal with health first, however much is wrong",
  needs("script"),
  async () => {
    await using lab = new Lab();
    const dead = (first, length) => range(length, (index) => `${lab.net}.${first + index}`);
    const a = await lab.daemon({
      rloc: lab.a,
      peers: { ...lab.peers, static: dead(100, 60), dead_after: "3s" },
      resolvers: dead(200, 6).map((address) => ({ address })),
      map_servers: dead(210, 3).map((address) => ({ address, key: "key" })),
      database: [entry("10.1.0.0/24", lab.a)],
    });
    // Its address comes first, but the rows of those that are down matter more.
    await lab.daemon({ rloc: lab.b, peers: lab.peers, resolvers: [{ address: lab.server }] });
    const show = (size, ...words) => terminal(lab, size, ...words, "--socket", a.socket);
    const all = /^state .*UNHEALTHY, 25 problems.*\nerror /;
    await a.until(({ problems, peers }) => problems.length === 25 && peers.recovering === 1);
    for (const size of [[80, 24], [60, 12]]) {
      const [status, peers] = ["status", "peers"].map((name) => show(size, name, "-w"));
      assert.match(await status(all), /more problems\ndropped /);
      assert.match(await peers(/more lines\n$/), all);
      assert.match(await peers(/more lines\n$/), /^ADDRESS +STATE .*[A-Z]\n\S+ +down /m);
    }
    const plain = show([80, 200], "status");
    assert.match(await plain(/dropped|DROPPED/), /^ +remedy +\S.*\n {8,}\S/m);
  },
);

Deno.test("a watch of a sound agent leaves nothing out", needs("script"), async () => {
  await using lab = new Lab();
  await lab.mapServer([entry("10.1.0.0/24", lab.etr)]);
  const config = { peers: undefined, resolvers: [{ address: lab.server }] };
  const a = await lab.daemon(lab.sidecar(lab.a, config));
  const status = terminal(lab, [80, 24], "status", "-w", "--socket", a.socket);
  const shown = await status(/following, 1 record$/m);
  assert.match(shown, /^state +ready\nhealth +no problem is known\n/);
  assert.doesNotMatch(shown, /\.\.\./);
});
