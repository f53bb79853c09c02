import assert from "node:assert/strict";
import { DAEMON_CHECKPOINT } from "../../../src/daemon/supervision.ts";
import {
  firstIssue,
  receiveChecked,
  TO_DAEMON,
  TO_SUPERVISOR,
} from "../../../src/daemon/supervisor/messages.ts";

/** The messages that pass `schema`, and the reports of the others. */
function receiveAll(schema, messages) {
  const queue = messages.map((message) => [message, []]);
  const socket = { receive: () => queue.shift() };
  const [passed, reports] = [[], []];
  for (let next; (next = receiveChecked(socket, schema, (error) => reports.push(error.problem)));) {
    passed.push(next[0]);
  }
  return { passed, reports };
}

Deno.test("a later release's types, fields and values are passed over without a report", () => {
  const memo = { anything: [1] };
  const log = { level: "trace", format: "json" };
  assert.deepEqual(
    receiveAll(TO_SUPERVISOR, [
      { type: "unheard-of" },
      { type: "active", version: 1, memo, log, told: false, more: 1 },
      { type: "busy", on: true, cause: "include" },
    ]),
    {
      passed: [
        { type: "active", version: 1, memo, log: { level: "info", format: "json" }, told: false },
        { type: "busy", on: true, cause: undefined },
      ],
      reports: [],
    },
  );
});

Deno.test("a malformed message is reported by its field, and the next one is read", () => {
  const { passed, reports } = receiveAll(TO_DAEMON, [
    { type: "yield", pid: "7" },
    null,
    { type: "welcome", version: 1, role: "spare" },
  ]);
  assert.deepEqual(passed, [{ type: "welcome", version: 1, role: "spare" }]);
  assert.equal(reports.length, 2);
  assert.match(reports[0], /is malformed \(yield\.pid: .*expected number/);
});

Deno.test("a router's checkpoint is read as the last release writes it, and a bad one is named", () => {
  const loans = { "net.ipv4.conf.all.rp_filter": [1, 2] };
  const written = { drained: true, steadyBoot: 1.5e12, rules: 4341, loans };
  assert.deepEqual(DAEMON_CHECKPOINT.parse(written), written);
  const { error } = DAEMON_CHECKPOINT.safeParse({ ...written, rules: "4341" });
  assert.match(firstIssue("checkpoint", error), /^checkpoint\.rules: .*expected number/);
});
