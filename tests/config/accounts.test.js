import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { Accounts } from "../../src/config/accounts.ts";
import { needs } from "../support/needs.js";

const entries = (database) =>
  `${execFileSync("getent", [database])}`.trim().split("\n").map((line) => line.split(":"));

Deno.test("groups have the names and members that getent shows", needs("getent"), () => {
  const accounts = new Accounts();
  const users = entries("passwd");
  for (const [name, , gid, members] of entries("group")) {
    assert.equal(accounts.groupName(Number(gid)), name);
    for (const [user, , uid] of users) {
      const own = user === name && ["", name].includes(members);
      assert.equal(accounts.isPrivateGroup(Number(gid), Number(uid)), own, `${name} ${user}`);
    }
  }
  assert.equal(accounts.groupName(3_999_999), "3999999");
});
