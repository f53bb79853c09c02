import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { checked, errnoName, errnoText, libc, loadLibc } from "../../src/io/linux/libc.ts";
import { bindError, codeOf, fileProblem, fileProblemAndRemedy } from "../../src/io/system-error.ts";
import { ip } from "../support/messages.js";

Deno.test("each error number that has a code has the C library's, and words", () => {
  const call = { parameters: ["i32"], result: "pointer" };
  const library = Deno.dlopen("libc.so.6", { strerrorname_np: call });
  let known = 0;
  for (let number = 1; number <= 133; number++) {
    if (errnoName(number) === `error ${number}`) continue;
    known++;
    const name = Deno.UnsafePointerView.getCString(library.symbols.strerrorname_np(number));
    assert.equal(errnoName(number), name);
    assert.match(errnoText(number), /^[a-z]/);
  }
  library.close();
  assert.ok(known >= 60, `${known}`);
  assert.equal(errnoText(77), "file descriptor in bad state");
  assert.equal(errnoText(133), "error 133");
});

Deno.test("errors from libc and from Deno carry a code and a remedy", () => {
  loadLibc();
  assert.throws(() => checked(libc.socket(255, 1, 0), "open a socket"), {
    code: "EAFNOSUPPORT",
    problem: "cannot open a socket: address family not supported",
    remedy: "enable it in the kernel, and in RestrictAddressFamilies in the unit",
  });
  const { code, remedy } = bindError("UDP", ip("192.0.2.1"), 80, "EADDRNOTAVAIL");
  assert.deepEqual([code, remedy], ["EADDRNOTAVAIL", "check rloc"]);
  assert.throws(() => Deno.writeTextFileSync("/dev/full", "x"), (error) => {
    assert.equal(codeOf(error), "ENOSPC");
    assert.equal(fileProblemAndRemedy(error, "other"), "no space left on device; free some space");
    return true;
  });
});

Deno.test("a refusal gives words and a remedy, and no bare code", () => {
  const bind = (what, code) => bindError(what, ip("192.0.2.1"), 80, code).message;
  assert.match(bind("UDP", "EINVAL"), /:80: invalid argument; choose another address/);
  assert.match(bind("UDP", "EMFILE"), /:80: too many open files; raise LimitNOFILE/);
  assert.match(bind("TCP", "EACCES"), /CAP_NET_BIND_SERVICE/);
  assert.match(bind("metrics.listen", "EADDRNOTAVAIL"), /check metrics\.listen$/);
  loadLibc();
  assert.throws(
    () => checked(libc.socket(255, 1, 0), "open a socket"),
    /cannot open a socket: address family not supported; enable it/,
  );
  for (const read of [readFileSync, Deno.readFileSync]) {
    assert.throws(
      () => read("/dev/null/file"),
      (error) => fileProblem(error) === "not a directory",
    );
  }
});
