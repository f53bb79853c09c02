import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { checked, errnoName, errnoText, libc, loadLibc } from "../../src/io/linux/libc.ts";
import { bindError, fileProblem } from "../../src/io/system-error.ts";
import { ip } from "../support/messages.js";

Deno.test("every error number has the name and the words that the C library gives it", () => {
  const call = { parameters: ["i32"], result: "pointer" };
  const library = Deno.dlopen("libc.so.6", { strerror: call, strerrorname_np: call });
  const ask = (name, code) => {
    const text = library.symbols[name](code);
    return text && Deno.UnsafePointerView.getCString(text);
  };
  let known = 0;
  for (let code = 1; code <= 133; code++) {
    if (!ask("strerrorname_np", code)) continue;
    known++;
    assert.equal(errnoName(code), ask("strerrorname_np", code));
    assert.equal(errnoText(code).toLowerCase(), ask("strerror", code).toLowerCase());
  }
  library.close();
  assert.equal(known, 131);
  assert.equal(errnoText(77), "file descriptor in bad state");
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
    /cannot open a socket: address family not supported by protocol; enable it/,
  );
  for (const read of [readFileSync, Deno.readFileSync]) {
    assert.throws(
      () => read("/dev/null/file"),
      (error) => fileProblem(error) === "not a directory",
    );
  }
});
