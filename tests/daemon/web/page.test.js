/** The status page in Chromium, on real agents. */

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { decodeEcm } from "../../../src/wire/ecm.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { MessageType } from "../../../src/wire/types.ts";
import { browse } from "../../support/browser.js";
import { eventually, Lab, ROOT } from "../../support/lab.js";
import { named, wrapped } from "../../support/lcaf.js";
import { dataPacket, range, typeOf, utf8 } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import {
  ask,
  registering,
  startFarEnd,
  startServer,
  stream,
  urlOf,
  withMetrics,
} from "../../support/web.js";

const NEEDS = needs("chromium");

/** Has the page get `change(report)` for each report of the agent. */
function rewrite(page, daemon, change) {
  return page.route("**/status.json", async (route) => {
    const report = await ask(daemon, "/status.json").catch(() => {});
    await (report ? route.fulfill({ json: change(JSON.parse(report.body)) }) : route.abort());
  });
}

/** The heights of the points of a plot's lines, from 0 to 100, and how many strokes they make. */
async function curvesIn(page, id) {
  const paths = await page.locator(`#${id} .plot path`).evaluateAll((all) =>
    all.map((path) => path.getAttribute("d"))
  );
  const heights = paths.join("").split(/[ML]/).slice(1).map((point) => 100 - point.split(" ")[1]);
  return { heights, strokes: paths[0].split("M").length - 1 };
}

Deno.test("the browser's files hold only what the document can take: exported functions", () => {
  const folder = `${ROOT}/src/daemon/web/browser`;
  const texts = readdirSync(folder).map((name) => Deno.readTextFileSync(`${folder}/${name}`));
  const starts = texts.join("\n").match(/^\w.*/gm);
  const allowed = /^(import (type )?\{(?!.* as )|export (type|interface|(async )?function) )/;
  assert.deepEqual(starts.filter((line) => !allowed.test(line)), []);
  const names = starts.flatMap((line) => /function (\w+)/.exec(line)?.[1] ?? []);
  assert.deepEqual(names, [...new Set(names)]);
});

Deno.test(
  "the page shows each role's partners and traffic, and follows a fault",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const [server] = await Promise.all([startServer(lab), startFarEnd(lab)]);
    const a = await lab.daemon(withMetrics(lab.sidecar(lab.a, {
      ...registering(lab, lab.a, ["172.16.1.0/24"]),
      resolvers: [{ address: lab.server }],
    })));
    await lab.daemon(lab.sidecar(lab.b));
    await stream(lab, lab.xtr, a, 200);
    await eventually(async () =>
      JSON.parse((await ask(a, "/status.json")).body).history.counters.encapsulated?.length >= 3
    );
    const { page, shows, requested, complaints } = await browse(lab, urlOf(a));
    await shows("#packets", /packets per second/);
    assert.ok((await curvesIn(page, "packets")).heights.length >= 4, "the plot opens with history");
    await shows("#health h2", /^Healthy$/);
    assert.equal(await page.title(), `Healthy · ${lab.a} · itr-agent`);
    assert.equal(
      await shows("h2", /Peers/),
      "Healthy\nPeers\nResolvers\nMap-Servers\nUplinks\nRecovery\nPackets\nThroughput\nControl messages\nDrops" +
        (await page.locator("#drop-reasons").count() ? "\nDrop reasons" : ""),
    );
    await shows("#peers tbody tr", new RegExp(`^${lab.b}\\s+ready\\s.* ms\\s`));
    await shows("#resolvers tbody tr", new RegExp(`^${lab.server}\\s+up\\s`));
    await shows("#map-servers tbody tr", /session up\s+1\s+0\s+0$/);
    await shows("#uplinks tbody tr", new RegExp(`^${lab.a}\\s+up\\s+lo\\s`));
    await shows("#recovery", /took [^]*following\s+resolver\s+10\d/);
    await shows("#packets figcaption", /encapsulated (19|20)\d pkt\/s/);
    await shows("#throughput figcaption", /encapsulated 1\.[56]\d? Mbit\/s/);

    await stream(lab, lab.stranger, a, 50);
    await shows("#drops figcaption", /untrusted_source (4[89]|5[01])/);
    await shows("#drop-reasons tbody", /untrusted_source\s+the sender is no xTR/);
    await page.locator("#drops .plot").hover({ position: { x: 5, y: 50 } });
    await shows("#drops figure", /at \d\d:\d\d:\d\d[^]*untrusted_source (–|0 )/);

    await a.reload(registering(lab, lab.a, ["172.16.2.0/24"], "a key that is wrong"));
    await shows("#map-servers tbody tr", /unconfirmed/);
    await shows("#health h2", /^Not healthy$/);
    await shows("#health li", new RegExp(`Error\\s+Map-Server ${lab.server} does not confirm`));
    assert.deepEqual([...requested], [urlOf(a), urlOf(a, "/status.json")]);

    await page.goto(urlOf(server));
    await shows("dl", /Registrations\s+10\d/);
    await shows(".card h2", /^Uplinks\nControl messages\nDrops\nDrop reasons$/);
    await shows("#drop-reasons", /bad_auth/);
    assert.deepEqual(complaints, []);
  },
);

Deno.test(
  "the page says when the daemon hangs or is gone, and goes on after a restart",
  NEEDS,
  async () => {
    await using lab = new Lab();
    await Promise.all([startServer(lab), startFarEnd(lab)]);
    const a = await lab.daemon(withMetrics(lab.sidecar(lab.a, { peers: undefined })));
    await stream(lab, lab.xtr, a, 200);
    const { page, shows, complaints } = await browse(lab, urlOf(a));
    const flows = () => shows("#packets figcaption", /encapsulated (19|20)\d pkt\/s/);
    await flows();
    await shows("#health h2", /^Healthy$/);
    a.process.signal("SIGSTOP");
    await shows(
      "#health",
      /^No answer from the agent\s+It has not answered within 3 s\. .* as it was at /,
    );
    assert.match(await page.title(), /^No answer/);
    assert.equal(await page.locator(".icon.good:visible, dd:visible").count(), 0);
    await shows("#packets figcaption", /encapsulated –/);
    await a.stop();
    await shows("#health", /It has stopped/);
    await a.start();
    await shows("#health h2", /^Healthy$/);
    await flows();
    await shows("#packets", /restart/);
    const { heights, strokes } = await curvesIn(page, "packets");
    assert.ok(strokes === 2 && heights.every((each) => each >= 0 && each <= 100), `${heights}`);
    await shows("#packets .plot", /^(?![^]*\d [MGT])/);
    await a.cli("drain", "--timeout", "1");
    await shows("#health h2", /^Drained$/);

    // An upgrade brings other code, which an open page must load.
    let upgrades = 0;
    const loaded = page.waitForEvent("load");
    await rewrite(page, a, (report) => upgrades++ === 0 ? { build: "another" } : report);
    await loaded;
    await shows("#health h2", /^Drained$/);
    assert.deepEqual(complaints, []);

    await rewrite(page, a, ({ build }) => ({ build }));
    await shows("#health", /^No answer from the agent\s+Its report cannot be shown/);
    const source = {
      kind: "peer",
      address: lab.b,
      state: "copying",
      records: 1200,
      retry_in: null,
    };
    const recovery = { seconds: null, sources: [source] };
    const recovering = { healthy: true, ready: false, drained: false, problems: [], recovery };
    await rewrite(page, a, (report) => ({ ...report, ...recovering }));
    await shows("#health h2", /^Recovering$/);
    await shows("#recovery:has(progress)", /copying\s+peer\s+1,200/);
  },
);

Deno.test(
  "markup stays text, whether it comes from the wire or is in every field",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const markup = '"><img src=x onerror=alert(1)><script>alert(2)</script>';
    const [resolver, xtr] = [await lab.udp(lab.server, 4342), await lab.udp(lab.xtr)];
    resolver.listeners.add((bytes, from) => {
      if (typeOf({ bytes }) !== MessageType.ecm) return;
      const { request, replyPort } = decodeEcm(bytes);
      const records = [wrapped("10.0.0.0/8", [named(lab.etr, markup)])];
      resolver.send(from, encodeMapReply({ nonce: request.nonce, records }), replyPort);
    });
    const a = await lab.daemon(withMetrics(lab.sidecar(lab.a, {
      ...registering(lab, lab.a, ["172.16.1.0/24"]),
      resolvers: [{ address: lab.server }],
      peers: { ...lab.peers, static: [lab.b] },
    })));
    for (const port of [4341, 4342]) xtr.send(a, utf8(markup), port);
    xtr.send(a, dataPacket("10.0.0.1"), 4341);
    await eventually(async () => (await a.query("cache"))[0]?.locators[0].name?.includes("<img"));
    const { page, shows, complaints } = await browse(lab, urlOf(a, `/?${markup}#${markup}`));
    await shows("#drop-reasons", /malformed/);
    assert.doesNotMatch(await page.content() + (await ask(a, "/status.json")).body, /onerror/);

    const poisoned = (key, value) => typeof value === "string" && key !== "build" ? markup : value;
    await rewrite(page, a, (report) => {
      const problems = [{ severity: "error", summary: "" }];
      const all = JSON.parse(JSON.stringify({ ...report, problems, healthy: false }), poisoned);
      all.history.drops = { [markup]: report.history.ages.map(() => 1) };
      return { ...all, roles: ["peer", markup] };
    });
    for (
      const part of [
        "h1",
        "#health li",
        "#peers",
        "#resolvers",
        "#map-servers",
        "#uplinks",
        "#drops",
      ]
    ) {
      await shows(part, /<img src=x onerror=alert\(1\)><script>/);
    }
    assert.equal(await page.locator("body img, body script, [onerror]").count(), 0);
    assert.deepEqual(complaints, []);
    await assert.rejects(page.evaluate(() => document.body.innerHTML = "<b>"), /TrustedHTML/);
  },
);

Deno.test(
  "the page fits wide and narrow screens, with no peer and with sixteen",
  NEEDS,
  async () => {
    await using lab = new Lab();
    // As an npm install loads it, which erases the types in another way.
    const a = await lab.daemon(
      withMetrics(lab.sidecar(lab.a, registering(lab, lab.a, ["172.16.1.0/24"]))),
      { command: [Deno.execPath(), "run", "-A", `${ROOT}/bin/installed.js`] },
    );
    await stream(lab, lab.stranger, a, 10);
    const { page, shows, complaints } = await browse(lab, urlOf(a));
    const assertFits = async () => {
      for (const width of [1280, 768, 620, 360]) {
        await page.setViewportSize({ width, height: 800 });
        const spilling = await page.locator("html, section, tbody th, td, dd").evaluateAll((all) =>
          all.filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) =>
            each.id || each.nodeName
          )
        );
        assert.deepEqual(spilling, [], `at ${width} pixels`);
      }
    };
    await shows("#peers", /No peer is known/);
    await shows("#drop-reasons", /untrusted_source/);
    await assertFits();
    await a.reload({
      peers: { ...lab.peers, static: range(16, (index) => `${lab.net}.${100 + index}`) },
    });
    await shows("#peers", /0 of 16 ready/);
    // Loopback has only one IPv6 address, and a short one.
    const long = "2001:db8:ffff:1234:5678:9abc:def0:a";
    await rewrite(
      page,
      a,
      (report) => JSON.parse(JSON.stringify(report).replaceAll(`${lab.net}.`, long)),
    );
    await shows("#peers", new RegExp(`${long}115`));
    assert.equal(await page.locator("#peers").getByRole("rowheader").count(), 16);
    await shows("#health", /\d+ more warnings/);
    await page.locator("summary").click();
    const clickedAt = await page.locator("footer").innerText();
    await eventually(async () => await page.locator("footer").innerText() !== clickedAt);
    await shows("#health", new RegExp(`Peer ${long}115 does not answer`));
    await assertFits();
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert.notEqual(await background(), light);
    assert.deepEqual(complaints, []);
  },
);
