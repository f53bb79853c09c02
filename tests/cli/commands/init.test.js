import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { parse } from "smol-toml";
import { eventually, ITR_AGENT, Lab } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { prefixesOf, rloc, Sites } from "../../support/sites.js";

const ROUTER = "--rloc 192.0.2.11 --eid 10.1.0.0/24 --map-server 192.0.2.1";
const init = (lab, line) => lab.cli("init", ...line.split(" "));
const shell = (lab, script, ...before) =>
  lab.run([...before, "sh", "-ec", `agent() { ${ITR_AGENT.join(" ")} "$@"; }; ${script}`]);

Deno.test("init declares the overlay where it can know it", async () => {
  await using lab = new Lab();
  const overlay = async (more) => parse((await init(lab, `- ${ROUTER}${more}`)).stdout).tun.overlay;
  assert.deepEqual(await overlay(""), ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"]);
  assert.deepEqual(await overlay(" --overlay 10.0.0.0/12"), ["10.0.0.0/12"]);
  for (const more of [" --eid 198.51.100.0/24", " --proxy-etr 192.0.2.30"]) {
    assert.equal(await overlay(more), undefined, more);
  }
  const { stdout } = await init(
    lab,
    "ms.toml --rloc 192.0.2.1 --site a=198.51.100.0/24 --site b=10.1.0.0/16",
  );
  assert.match(stdout, /--eid 10.1.0.0\/16 --overlay 198.51.100.0\/24 --overlay 10.1.0.0\/16/);
});

Deno.test("repeated flags of init add up, and the flags tell the role", async () => {
  await using lab = new Lab();
  const written = async (line) => parse((await init(lab, `- ${line}`)).stdout);
  const sidecar = await written(
    "--rloc 192.0.2.11 --rloc 2001:DB8::b --xtr 192.0.2.9 --xtr 192.0.2.10 --xtr 192.0.2.9 " +
      "--resolver 192.0.2.1 --resolver localhost --proxy-etr 192.0.2.30,192.0.2.31",
  );
  assert.deepEqual(
    [sidecar.rloc, sidecar.xtr.addresses, sidecar.resolvers.length, sidecar.proxy_etrs.length],
    [["192.0.2.11", "2001:db8::b"], ["192.0.2.9", "192.0.2.10"], 2, 2],
  );
  const router = await written(`${ROUTER} --eid 10.3.0.0/24 --map-server 192.0.2.2`);
  const [first, second] = router.map_servers;
  assert.deepEqual([router.database.length, router.resolvers.length, first.key], [
    2,
    2,
    second.key,
  ]);
  const { server } = await written(
    "--rloc 192.0.2.1 --site a=10.1.0.0/24 --site b=10.2.0.0/24 --site a=[7]10.3.0.0/24",
  );
  assert.deepEqual(server.sites[0].prefixes, ["10.1.0.0/24", "[7]10.3.0.0/24"]);
  assert.notEqual(server.sites[0].key, server.sites[1].key);
  assert.deepEqual(readdirSync(lab.folder), []);
});

Deno.test("init refuses flags that it would have to ignore, and then writes nothing", async () => {
  await using lab = new Lab();
  for (
    const [line, words] of [
      ["a.toml -c b.toml", /both a\.toml and -c b\.toml/],
      [`${ROUTER} --xtr 192.0.2.10`, /--xtr is for a sidecar, but --eid asks for a router/],
      ["--role map-server --resolver 192.0.2.1", /--resolver is for a sidecar or a router/],
      ["--role router --rloc 192.0.2.11", /needs --eid and --map-server, as in/],
      ["--state-dir a --state-dir b", /takes one value/],
      ["--rloc 192.0.2.1 --site ../a=10.0.0.0/8", /--site: .* is not like/],
      ["--rloc 192.0.2.1 --site a=10.0.0.0/8 --site b=10.0.0.0/8", /already belongs to "a"/],
      ["--rloc 192.0.2.1 --site a=10.0.0.0/8 --site b=11.0.0.0/8 --key-file k", /gives one key/],
      [`${ROUTER} --key-file /dev/zero`, /does not end/],
      [`${ROUTER} --key-file agent.toml`, /two purposes/],
    ]
  ) {
    const { code, stderr } = await init(lab, line);
    assert.match(stderr, words);
    assert.deepEqual([code, readdirSync(lab.folder)], [2, []]);
  }
});

Deno.test("init --force makes the file private, and keeps the keys that sites have", async () => {
  await using lab = new Lab();
  const { stdout, stderr } = await shell(
    lab,
    `agent init --rloc 192.0.2.1 --site a=10.1.0.0/24 > /dev/null; cp a.key before; chmod 666 a*
     agent init --rloc 192.0.2.1 --site a=10.1.0.0/24 --site b=10.2.0.0/24 --force > /dev/null
     cmp a.key before; stat -c %a agent.toml a.key b.key`,
  );
  assert.deepEqual([stdout, stderr], ["600\n600\n600\n", ""]);
});

Deno.test("init copies a key under another name, and never over a key file", async () => {
  await using lab = new Lab();
  const { stdout, stderr } = await shell(
    lab,
    `echo k1 > agent.key
     for key in k2 k2 k3 k1; do
       echo $key | agent init --force ${ROUTER} --key-file - > /dev/null; grep ^key_file agent.toml
     done
     cat agent.key agent-2.key agent-3.key`,
  );
  const named = ["agent-2", "agent-2", "agent-3", "agent"].map((each) =>
    `key_file = "${each}.key"`
  );
  assert.deepEqual([stdout, stderr], [`${named.join("\n")}\nk1\nk2\nk3\n`, ""]);
});

Deno.test("init says what a lone agent, a restart and a reboot need", async () => {
  await using lab = new Lab();
  const lone = /lone agent, delete (this section|\[peers\])/;
  assert.match((await shell(lab, "agent init")).stdout, lone);
  const text = Deno.readTextFileSync(lab.path("agent.toml"));
  assert.match(text, lone);
  assert.match(text, /\[metrics\].*"itr-agent restart"/);
  assert.match((await shell(lab, `agent init --force ${ROUTER}`)).stdout, /\/etc\/sysctl\.d\//);
});

Deno.test(
  "what root writes into the service's folder, the service can read, and check accepts",
  needs("root", "unshare", "setpriv"),
  async () => {
    await using lab = new Lab();
    const { stdout, stderr } = await shell(
      lab,
      `printf 'root:x:0:\\nitr-agent:x:4342:\\n' > group
       mount --bind group /etc/group
       chmod 755 .; install -d -m 750 -g 4342 etc; echo old > etc/agent.toml; echo secret > site.key
       agent init etc/agent.toml --force ${ROUTER} --key-file site.key > /dev/null
       stat -c '%u:%g %a' etc/*; agent check -c etc/agent.toml > /dev/null
       setpriv --reuid 4342 --regid 4342 --clear-groups grep -h '^state_dir\\|^secret' etc/*`,
      "unshare",
      "--mount",
    );
    assert.deepEqual([stdout, stderr], [
      '0:4342 640\n0:4342 640\nsecret\nstate_dir = "/var/lib/itr-agent"\n',
      "",
    ]);
  },
);

Deno.test(
  "a Map-Server and two routers that init alone has made carry traffic, and doctor finds nothing",
  needs("root", "ip", "ping"),
  async () => {
    await using sites = new Sites();
    const made = await shell(
      sites,
      `mkdir -m 700 server a far
       agent init server/agent.toml --rloc ${rloc("server")} --control-socket server/sock \\
         --site left=${prefixesOf("a")} --site right=${prefixesOf("far")}
       cp server/left.key a
       agent init a/agent.toml --rloc ${rloc("a")} --control-socket a/sock --key-file a/left.key \\
         --eid ${prefixesOf("a")} --map-server ${rloc("server")}
       cat server/right.key | agent init far/agent.toml --rloc ${rloc("far")} --key-file - \\
         --control-socket far/sock --eid ${prefixesOf("far")} --map-server ${rloc("server")}`,
    );
    assert.deepEqual([made.code, made.stderr], [0, ""]);
    assert.match(
      made.stdout,
      /init --rloc ADDRESS --eid 10\.1\.0\.0\/24 .* --key-file left\.key\n/,
    );
    assert.doesNotMatch(made.stdout, /[\da-f]{64}/);
    const names = ["server", "a", "far"];
    const agent = (name, command) =>
      sites.spawn(sites.inside(name, ...ITR_AGENT, command, "-c", `${name}/agent.toml`));
    for (const name of names) {
      const daemon = agent(name, "run");
      await eventually(() => daemon.stderr.includes(" runs on "));
    }
    await sites.connected();
    for (const name of names) {
      assert.equal((await agent(name, "check").exited).stderr, "");
      const { code, stdout } = await agent(name, "doctor").exited;
      assert.equal(code, 0, stdout);
    }
  },
);
