import assert from "node:assert/strict";
import { eventually, ROOT } from "../../support/lab.js";
import { range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { rloc, Sites } from "../../support/sites.js";
import { bootSystemd } from "../../support/systemd.js";

Deno.test(
  "systemctl restart fails on a bad config, and the old daemon goes on under a supervisor",
  needs("root", "ip", "systemctl", "unshare", "nsenter"),
  async () => {
    await using sites = new Sites();
    const unit = Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`);
    const { run, status, configure, log } = await bootSystemd(sites, "a", unit, {
      rloc: rloc("a"),
      peers: { key: "k" },
    });
    const systemctl = (verb, ...more) => run("systemctl", verb, "itr-agent", ...more);
    const property = async (name) => (await systemctl("show", "-P", name)).trim();
    await systemctl("start");
    const { pid } = await status();
    configure({ colour: 1 });
    for (const _ of range(2)) {
      await assert.rejects(systemctl("restart"), /Job for itr-agent\.service failed/);
      await eventually(async () => await property("ActiveState") === "active");
      assert.match(await property("StatusText"), /restart failed: .*colour: unknown key/);
      await eventually(async () => (await status()).supervisor.spare);
      assert.equal((await status()).pid, pid, log());
    }
    configure({});
    await systemctl("reload");
    await eventually(async () => await property("StatusText") === "");
    configure({ mtu: 1400 });
    await systemctl("restart");
    assert.deepEqual([(await status()).mtu, await property("StatusText")], [1400, ""]);

    // No supervisor has the daemon at that moment.
    const { pid: last } = await status();
    configure({ colour: 1 });
    await run("sh", "-c", "systemctl restart itr-agent; systemctl stop itr-agent");
    await assert.rejects(run("sh", "-c", `kill -0 ${last}`), "the daemon has outlived the stop");
    assert.match(log(), /stopping on SIGTERM/);
  },
);
