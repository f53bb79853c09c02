/**
 * Daemons of the last release, and their upgrade to the working tree. The tests that use this judge
 * by what users see, so that they hold whatever becomes of the source.
 */

import assert from "node:assert/strict";
import { dirname } from "node:path";
import { eventually, ROOT } from "./lab.js";
import { hasRelease, queryOld, treeOf } from "./releases.js";

export const LAST_RELEASE = "1577628";
export const NEEDS_RELEASE = { ignore: !hasRelease(LAST_RELEASE) };

const versionIn = (tree) => JSON.parse(Deno.readTextFileSync(`${tree}/package.json`)).version;

/** The launcher looks for Deno on the PATH. */
const env = { PATH: `${dirname(Deno.execPath())}:${Deno.env.get("PATH")}` };

/**
 * Installs the last release for one daemon, and starts that. The program is a link to the release's
 * launcher, and `cli` runs whichever release is installed. `inside` enters a network namespace.
 */
export function startOld(lab, config, { supervised = false, inside = [] } = {}) {
  const program = lab.path(`itr-agent-${crypto.randomUUID()}`);
  Deno.symlinkSync(`${treeOf(LAST_RELEASE)}/bin/itr-agent`, program);
  const daemon = lab.prepare(config, { command: [...inside, program], supervised, env });
  daemon.program = program;
  daemon.query = (...request) => queryOld(daemon.socket, ...request);
  daemon.cli = (...words) => lab.run([program, ...words, "--socket", daemon.socket], { env });
  return daemon.start();
}

/** Puts `tree` in the place of the daemon's program. What runs is not touched. */
function install(daemon, tree = ROOT) {
  Deno.symlinkSync(`${tree}/bin/itr-agent`, `${daemon.program}.new`);
  Deno.renameSync(`${daemon.program}.new`, daemon.program);
  delete daemon.query;
}

/** What a command prints with `--json`. */
export async function json(daemon, ...words) {
  const { code, stdout, stderr } = await daemon.cli(...words, "--json");
  assert.equal(code, 0, `${words.join(" ")}: ${stderr}\n${daemon.log}`);
  return JSON.parse(stdout);
}

/** The old supervisor stays, and runs the new daemon. The Debian package passes `--if-unedited`. */
export async function upgradeByRestart(daemon, ...flags) {
  const before = await daemon.covered();
  install(daemon);
  const { pid, previous_pid } = await json(daemon, "restart", ...flags);
  const after = await daemon.status();
  assert.deepEqual(
    [previous_pid, after.pid, after.version, after.supervisor.pid],
    [before.pid, pid, versionIn(ROOT), before.supervisor.pid],
  );
}

/** Goes back to the last release, under the same supervisor. */
export async function downgradeByRestart(daemon) {
  await daemon.covered();
  install(daemon, treeOf(LAST_RELEASE));
  await json(daemon, "restart");
  assert.equal((await json(daemon, "status")).version, versionIn(treeOf(LAST_RELEASE)));
}

/** As `systemctl restart` does: the old supervisor leaves, and a new one takes its daemon over. */
export async function upgradeByNewSupervisor(daemon) {
  const before = await daemon.covered();
  install(daemon);
  // Until a supervisor has taken the old daemon over, nothing else would end it.
  let orphan = before.pid;
  daemon.lab.defer(() => orphan && Deno.kill(orphan, "SIGKILL"));
  daemon.process.signal("SIGQUIT");
  await daemon.process.child.status;
  await daemon.start();
  const after = await eventually(() =>
    daemon.status().then((status) => status.pid !== before.pid && status, () => false)
  );
  orphan = undefined;
  assert.deepEqual(
    [after.version, after.supervisor.pid],
    [versionIn(ROOT), daemon.process.child.pid],
  );
}

/** Without a supervisor: the old daemon stops, and the new one starts from its `state_dir`. */
export async function upgradeByStop(daemon, meanwhile) {
  assert.equal((await daemon.stop("SIGTERM")).code, 0, daemon.log);
  await meanwhile?.();
  install(daemon);
  await daemon.start();
  assert.equal((await daemon.status()).version, versionIn(ROOT));
}

/** Kills an upgraded daemon. The spare that takes over must be of the working tree too. */
export async function crash(daemon) {
  await daemon.replace("SIGKILL");
  // The supervisor counts a crash once it has reaped the process, which may be after the takeover.
  const { version, supervisor } = await daemon.until(({ supervisor }) => supervisor.crashes > 0);
  assert.deepEqual([version, supervisor.crashes], [versionIn(ROOT), 1]);
}

/** The rows that `command` prints, and between which two times in seconds they were read. */
export async function listing(daemon, command) {
  const from = performance.now() / 1000;
  const rows = await json(daemon, command);
  const keyOf = ({ instance, eid, peer, rloc, address }) =>
    `${instance} ${eid} ${peer} ${rloc} ${address}`;
  rows.sort((a, b) => keyOf(a).localeCompare(keyOf(b)));
  return { rows, from, to: performance.now() / 1000 };
}

/**
 * Checks that two listings have the same rows, apart from the fields in `except` and any that the
 * old release lacks. `age` and `expires_in` must have moved by the time between the listings, within
 * `slack` seconds. So a row that was learned again does not pass for one that was kept.
 */
export function assertKept(before, after, { except = [], slack = 0.1 } = {}) {
  assert.ok(before.rows.length > 0, "the old daemon listed nothing");
  const times = { age: 1, expires_in: -1 };
  const fields = [...new Set(before.rows.flatMap(Object.keys))]
    .filter((field) => !except.includes(field));
  const withoutTimes = (row) =>
    Object.fromEntries(
      fields.map((field) => [field, field in times ? typeof row[field] : row[field]]),
    );
  assert.deepEqual(after.rows.map(withoutTimes), before.rows.map(withoutTimes));
  const [least, most] = [after.from - before.to - slack, after.to - before.from + slack];
  before.rows.forEach((row, index) => {
    for (const field of fields.filter((each) => each in times && typeof row[each] === "number")) {
      const passed = (after.rows[index][field] - row[field]) * times[field];
      assert.ok(
        passed >= least && passed <= most,
        `${field} of ${row.eid} has moved by ${passed} s, not by ${least} to ${most} s`,
      );
    }
  });
}

/** The fields of `cache` that time and traffic change. `expires_in` covers `ttl`. */
export const CHANGING = ["ttl", "uses"];

/** The first host of a prefix: "10.0.0.1" for "10.0.0.0/24". */
export const hostIn = (prefix) => prefix.replace(/0?\/\d+$/, "1");
