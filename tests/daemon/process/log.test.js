/** A log whose reader stalls, leaves or comes back. */

import assert from "node:assert/strict";
import { CLOEXEC, cString, libc, loadLibc, NONBLOCK } from "../../../src/io/linux/libc.ts";
import { eventually, ITR_AGENT, Lab, ROOT, sleep } from "../../support/lab.js";
import { entry, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

const READ_WRITE = 2;
loadLibc();

/** A named pipe that is full from the start, and the command that logs to it. */
async function fullPipe(lab) {
  await lab.run(["mkfifo", "log"]);
  const fd = libc.open(cString(lab.path("log")), READ_WRITE | NONBLOCK | CLOEXEC);
  lab.defer(() => libc.close(fd));
  const [filler, bytes] = [new Uint8Array(4096).fill(10), new Uint8Array(1 << 16)];
  const fill = () => {
    while (libc.write(fd, filler, filler.length) > 0);
  };
  let text = "";
  const read = () => {
    for (let length; (length = libc.read(fd, bytes, bytes.length)) > 0;) {
      text += new TextDecoder().decode(bytes.subarray(0, length));
    }
    return text.split("\n").filter(Boolean);
  };
  fill();
  return { command: ["sh", "-c", 'exec "$@" 2>log', "sh", ...ITR_AGENT], read, fill };
}

/** Each failed reload logs a line of about 2 kB. */
async function logMuch(a, count) {
  const good = Deno.readTextFileSync(a.file);
  for (const round of range(count)) {
    const keys = range(20, (index) => `${"x".repeat(40)}_${round}_${index} = 1\n`);
    Deno.writeTextFileSync(a.file, keys.join("") + good);
    a.process.signal("SIGHUP");
    await a.until(({ reload_problem }) => reload_problem?.includes(`_${round}_0`));
  }
  Deno.writeTextFileSync(a.file, good);
}

async function stopsSoon(process, signal) {
  process.signal(signal);
  await eventually(() => process.code !== undefined, 5000);
  return process.code;
}

for (const supervised of [false, true]) {
  const name = supervised ? "supervise" : "run";
  Deno.test(`${name}: a stalled reader holds up nothing, and hears how many lines it missed`, async () => {
    await using lab = new Lab();
    const { command, read, fill } = await fullPipe(lab);
    const { deliver } = await lab.traffic();
    await lab.mapServer([entry("10.0.0.0/8", lab.etr)]);
    const a = lab.prepare(lab.sidecar(lab.a, { log: { format: "json" } }), { supervised, command });
    a.spawn();
    await eventually(() => a.status().catch(() => false), 10_000);
    if (supervised) await a.replace("SIGKILL");
    const { pid } = await a.status();
    await logMuch(a, 20);
    await deliver(a, ["10.0.0.1"]);
    const status = await a.until(({ ready }) => ready);
    const dropped = status.counters.log_lines_dropped;
    assert.ok(status.pid === pid && dropped > 0);
    assert.match(Deno.readTextFileSync(`/proc/${pid}/fdinfo/2`), /^flags:\s+\d*[0-3]\d{3}$/m);

    await eventually(() => read().some((line) => line.includes("log_dropped")));
    const records = read().map(JSON.parse);
    const count = (name) => records.filter(({ event }) => event === name).length;
    assert.match(
      records.find(({ event }) => event === "log_dropped").message,
      RegExp(`^${dropped} `),
    );
    assert.ok(count("reload_failed") > 3 && count("reload_failed") + dropped >= 20);
    assert.deepEqual([count("log_dropped"), count("daemon_lost")], [1, Number(supervised)]);

    fill();
    assert.equal(await stopsSoon(a.process, "SIGTERM"), 0);
  });

  Deno.test(`${name}: a start that fails ends though nobody reads why`, async () => {
    await using lab = new Lab();
    const { command } = await fullPipe(lab);
    const process = lab.prepare({ rloc: lab.a, colour: 1 }, { supervised, command }).spawn();
    await eventually(() => process.code !== undefined, 10_000);
    assert.equal(process.code, 2);
  });

  Deno.test(`${name}: a reader that is only late gets the last words`, async () => {
    await using lab = new Lab();
    const { command, read, fill } = await fullPipe(lab);
    const a = lab.prepare({ rloc: lab.a }, { supervised, command });
    a.spawn();
    await eventually(() => read().some((line) => line.includes(" runs on ")));
    fill();
    a.process.signal("SIGTERM");
    await sleep(100);
    await eventually(() => read() && a.process.code !== undefined);
    assert.match(read().at(-1), /stopping on SIGTERM$/);
  });
}

Deno.test("the supervisor's dropped lines are counted too", async () => {
  await using lab = new Lab();
  const command = ["sh", "-c", 'exec "$@" 2>/dev/full', "sh", ...ITR_AGENT];
  const a = lab.prepare({ rloc: lab.a, log: { level: "error" } }, { supervised: true, command });
  a.spawn();
  await eventually(() => a.status().catch(() => false));
  await a.replace("SIGKILL");
  await a.until(({ counters }) => counters.log_lines_dropped === 1, 5000);
});

for (
  const [kind, address] of [
    ["a stream socket, as journald's", "stderr"],
    ["a terminal", "stderr,pty,raw"],
    ["a descriptor that another process has made non-blocking", "stderr,pipes"],
  ]
) {
  Deno.test(`${kind} may stall too`, needs("socat"), async () => {
    await using lab = new Lab();
    Deno.writeTextFileSync(
      lab.path("writer.js"),
      `import { standardError } from "${ROOT}/src/io/standard-error.ts";
      const { fcntl } = Deno.dlopen("libc.so.6", {
        fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
      }).symbols;
      if (${address.includes("pipes")}) fcntl(2, 4, ${NONBLOCK});
      let [written, dropped] = [0, 0];
      standardError.onDrop = (lines) => dropped += lines;
      standardError.onReturn = (lines) => {
        standardError.write(\`gap \${lines} \${written}\`);
        standardError.exit(0);
      };
      while (standardError.stalledFor < 300 || dropped === 0) {
        for (let i = 0; i < 4 && dropped === 0; i++) standardError.write(\`\${written++} \${"x".repeat(999)}\`);
        await new Promise((resolve) => setTimeout(resolve, 4));
      }
      Deno.writeTextFileSync("stalled", "");
      setTimeout(() => {}, 20_000);`,
    );
    const reader = "for i in $(seq 200); do [ -e stalled ] || sleep 0.05; done; cat";
    const { stdout } = await lab.run([
      "sh",
      "-c",
      `timeout 20 socat -u EXEC:"${Deno.execPath()} run -A -c ${ROOT}/deno.json writer.js",${address} - | (${reader})`,
    ]);
    const lines = stdout.trimEnd().split("\n");
    const [, dropped, written] = /^gap (\d+) (\d+)$/.exec(lines.pop());
    assert.deepEqual(lines, range(written - dropped, (index) => `${index} ${"x".repeat(999)}`));
  });
}
