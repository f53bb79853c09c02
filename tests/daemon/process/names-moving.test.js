/** Host names whose addresses change under a running daemon. */

import assert from "node:assert/strict";
import { testWithDns } from "../../support/dns.js";
import { sleep } from "../../support/lab.js";
import { nth } from "../../support/messages.js";
import {
  inUse,
  mapServer,
  NAME,
  problemsOf,
  registered,
  router,
} from "../../support/named-servers.js";

const test = (name, body) => testWithDns(import.meta.filename, name, body);

for (const supervised of [false, true]) {
  const mode = supervised ? "supervise" : "run";
  test(
    `${mode}: a name that moves is followed without loss, and no edit with it`,
    async (lab, dns) => {
      const { deliver } = await lab.traffic();
      const [old, next] = await Promise.all([mapServer(lab, lab.server), mapServer(lab, lab.b)]);
      dns.names[NAME] = [lab.server];
      const a = await lab.daemon(router(lab, { state_dir: "state" }), { supervised });
      await old.until(({ server }) => server.sessions === 1);
      a.configure({ xtr: { addresses: [lab.c] } });
      dns.names[NAME] = [lab.b];
      // Each packet is a miss.
      for (let index = 0; !await registered(next); index++) {
        assert.ok(index < 150, a.log);
        await Promise.all([deliver(a, [nth(index, 1)]), sleep(100)]);
      }
      await old.until(({ server }) => server.sessions === 0);
      assert.ok(await registered(old));
      assert.match(a.log, RegExp(`"ms.example" is ${lab.b}, no longer ${lab.server}`));
      await old.stop();
      await deliver(a, [nth(200, 1)]);

      delete dns.names[NAME];
      const stays = async () => {
        const status = await a.until((each) => problemsOf(each).length === 2);
        assert.deepEqual(inUse(status), [lab.b, lab.b]);
        assert.match(problemsOf(status)[0], /^false .*so it stays at/);
        return status;
      };
      if (supervised) {
        await a.replace("SIGKILL");
        assert.deepEqual((await stays()).xtr.addresses, [lab.xtr]);
        Deno.removeSync(lab.path("state/addresses.json"));
        assert.equal((await a.cli("restart")).code, 0);
        await stays();
      }
      await a.reload();
      assert.equal((await stays()).reload_problem, null);
      await a.stop(supervised ? "SIGTERM" : "SIGKILL");
      await a.start();
      await stays();
    },
  );
}

test(
  "of several addresses one is kept, and two names of one Map-Server count once",
  async (lab, dns) => {
    Object.assign(dns.names, { [NAME]: [lab.c, lab.b], "twin.example": [lab.b] });
    const map_servers = [NAME, "twin.example"].map((address) => ({ address, key: "k" }));
    const a = await lab.daemon(router(lab, { map_servers }));
    const status = await a.status();
    assert.deepEqual(inUse(status), [lab.b, lab.b]);
    assert.match(
      problemsOf(status).join(),
      /^false .*several addresses.*"twin.example" is .* listed already/,
    );
    dns.names[NAME] = [lab.server, lab.b];
    await a.reload();
    assert.deepEqual(inUse(await a.status()), [lab.b, lab.b]);
    // Nobody answers there, so the name is looked up more often.
    dns.names[NAME] = [lab.server];
    await a.until((each) => `${inUse(each)}` === `${[lab.server, lab.server, lab.b]}`, 8000);
  },
);
