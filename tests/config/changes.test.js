import assert from "node:assert/strict";
import { changesBetween, describeChange } from "../../src/config/changes.ts";

Deno.test("a tenant that is added or changed is named by its instance", () => {
  const tun = (...instances) => ({ tun: { instances } });
  const [red, blue] = [{ id: 7, interfaces: ["red"] }, { id: 8, interfaces: ["blue"] }];
  assert.deepEqual(
    changesBetween(tun(red), tun({ ...red, name: "red0" }, blue)).map(describeChange),
    ["tun.instances: added instance 8; changed instance 7 (name)"],
  );
});
