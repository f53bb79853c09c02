/** The catalogue of problems. */

import assert from "node:assert/strict";
import { CATALOGUE } from "../../src/control/health/catalogue.ts";
import { isHidden, problem, problemFromText } from "../../src/control/health/problem.ts";
import { DROP_REASONS } from "../../src/host/stats.ts";
import { sourcesIn } from "../support/imports.js";
import { ROOT } from "../support/lab.js";

Deno.test("each entry has a remedy, and a summary that can name nothing but an address", () => {
  for (const [code, { summary, remedy, hiddenBy }] of Object.entries(CATALOGUE)) {
    assert.ok(remedy.length > 0, code);
    assert.doesNotMatch(summary.replace("{address}", ""), /[{}]/, code);
    assert.ok(hiddenBy === undefined || hiddenBy in CATALOGUE, code);
  }
});

Deno.test("each entry is reported by some code, or stands for a reason for drops", () => {
  const source = sourcesIn(`${ROOT}/src`).filter(({ file }) => !file.endsWith("/catalogue.ts"))
    .map(({ text }) => text).join("");
  const built = [
    ...Object.keys(DROP_REASONS).map((reason) => `drop_${reason}`),
    "state_dir_unusable",
  ];
  const unused = Object.keys(CATALOGUE)
    .filter((code) => !built.includes(code) && !source.includes(`"${code}"`));
  assert.deepEqual(unused, []);
});

Deno.test("a backup makes an error a warning, which does not fail readiness", () => {
  const judged = (hasBackup) => {
    const { severity, fails_readiness } = problem("rloc_down", "it is gone", { hasBackup });
    return [severity, fails_readiness];
  };
  assert.deepEqual([judged(false), judged(true)], [["error", true], ["warning", false]]);
});

Deno.test("a remedy is the entry's with its names filled in, unless the finder gives one", () => {
  assert.equal(problem("user_missing", "", { user: "lisp" }).remedy, "useradd --system lisp");
  assert.equal(problem("tun_failed", "", { remedy: "load {tun}" }).remedy, "load {tun}");
  const { message, remedy } = problemFromText("config_warning", "key: is wrong; do this; or that");
  assert.deepEqual([message, remedy], ["key: is wrong", "do this; or that"]);
  assert.equal(problemFromText("config_warning", "key: is wrong").remedy, "mend the config");
});

Deno.test("a consequence is hidden only while its cause is reported", () => {
  const [cause, unsaved] = [problem("state_dir_unwritable", ""), problem("state_file_unsaved", "")];
  assert.deepEqual(
    [isHidden(unsaved, [cause, unsaved]), isHidden(unsaved, [unsaved]), isHidden(cause, [unsaved])],
    [true, false, false],
  );
});
