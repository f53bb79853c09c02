/** A Map-Server with a thousand reliable sessions of a thousand prefixes is killed and started again. */

import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { eventually, Lab, sleep } from "../support/lab.js";
import { ecm, range, summary } from "../support/messages.js";
import { median, peakMegabytes, repeat, report, script, spread, verdict } from "./measure.js";
import { FLEET, fleetRecord, fleetSite } from "./tables.js";

/** Asks for some prefix every 10 ms. Each question comes to hold its answer's time and verdict. */
async function keepAsking(lab) {
  const client = await lab.udp(lab.xtr, 4342);
  const questions = [];
  client.listeners.add((bytes) => {
    const { nonce, records } = decodeMapReply(bytes);
    const question = questions[nonce];
    question.answeredAt = Date.now();
    question.right = records.map(summary).join() === summary(question.record);
  });
  const timer = setInterval(() => {
    const pick = (count) => Math.floor(Math.random() * count);
    const record = fleetRecord(lab.net, pick(FLEET.etrs), pick(FLEET.prefixes));
    const nonce = BigInt(questions.push({ record, at: Date.now() }) - 1);
    client.send(lab.server, ecm(lab.xtr, record.eid.firstHost(), { nonce }));
  }, 10);
  lab.defer(() => clearInterval(timer));
  return questions;
}

export async function mapServer() {
  await using lab = new Lab();
  const server = await lab.daemon({
    rloc: lab.server,
    state_dir: lab.folder,
    server: { sites: range(FLEET.etrs, fleetSite) },
  });
  const fleet = lab.spawn(script("etr-fleet.js", lab.server, lab.net));
  const stableAfter = (time) =>
    eventually(
      () => fleet.stdout.split("\n").slice(0, -1).map(JSON.parse).find(({ at }) => at > time),
      600_000,
      200,
    );
  let stable = await stableAfter(0);
  const questions = await keepAsking(lab);

  const runs = await repeat(async () => {
    // A save that has begun since all was registered.
    const file = lab.path("registrations.snapshot");
    const savedAt = () => Number(new DataView(Deno.readFileSync(file).buffer).getBigUint64(12));
    await eventually(() => savedAt() > stable.at - 1000, 600_000, 1000);
    await server.stop();
    const [startedAt, sessionsBefore] = [Date.now(), stable.sessions];
    server.spawn();
    stable = await stableAfter(startedAt);
    await sleep(1000);
    const asked = questions.filter(({ at }) => at > startedAt && at < stable.at);
    const answered = asked.filter(({ answeredAt }) => answeredAt);
    const firstAt = Math.min(...answered.map(({ answeredAt }) => answeredAt));
    const later = asked.filter(({ at }) => at > firstAt);
    return {
      first: (firstAt - startedAt) / 1000,
      wrong: answered.filter(({ right }) => !right).length,
      unanswered: later.filter(({ answeredAt }) => !answeredAt).length,
      wait: Math.max(...later.map(({ at, answeredAt }) => (answeredAt ?? at) - at)),
      stable: (stable.at - startedAt) / 1000,
      again: stable.sessions - sessionsBefore - FLEET.etrs,
      megabytes: peakMegabytes(server.process),
    };
  });
  const row = (work, name, digits, target) => {
    const values = runs.map((run) => run[name]);
    const met = target === undefined ? "" : verdict(target, median(values) <= target);
    report(work, "", spread(values, digits), met);
  };
  row("Map-Server with 1,000,000 registrations: start to first answer, seconds", "first", 2, 2);
  row("Wrong answers", "wrong", 0, 0);
  row("Later requests without an answer", "unanswered", 0);
  row("Longest wait for a later answer, ms", "wait", 0);
  row("Start to 1,000 stable sessions, seconds", "stable", 1, 30);
  row("Sessions that were opened twice", "again", 0, 0);
  row("Peak MB for that", "megabytes", 0, 500);
}
