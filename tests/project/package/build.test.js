/** What `npm run deb` builds, and that it builds the same again. */

import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { isBuiltin } from "node:module";
import { releaseOf } from "../../../packaging/release.ts";
import { LIBRARIES } from "../../../packaging/runtime.ts";
import { browse } from "../../support/browser.js";
import { Lab, ROOT } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { urlOf, withMetrics } from "../../support/web.js";

const GIT = "git -c user.name=test -c user.email=test@example.invalid";

async function sh(lab, script, env) {
  const { code, stdout, stderr } = await lab.run(["sh", "-ec", script], { env });
  assert.equal(code, 0, `${script}\n${stdout}${stderr}`);
  return stdout.trim();
}

Deno.test(
  "a fresh clone builds a sound package, the same for any user, without a network",
  needs(
    "root",
    "npm",
    "git",
    "unshare",
    "setpriv",
    "dpkg-deb",
    "dpkg-shlibdeps",
    "lintian",
    "chromium",
  ),
  async () => {
    await using lab = new Lab();
    await sh(
      lab,
      `chmod 755 .; git init -q one
      git -C ${ROOT} ls-files -z -co --exclude-standard |
        tar -C ${ROOT} --null --ignore-failed-read -cT - | tar -xC one
      git -C one add -A; ${GIT} -C one commit -qm test; ln -s ${ROOT}/node_modules one/
      umask 077; git clone -q one other; cp -aH ${ROOT}/node_modules other/; chown -R nobody other`,
    );
    // Node may lie in root's home, so the other user runs the script without npm.
    const { dependencies, scripts } = JSON.parse(Deno.readTextFileSync(`${ROOT}/package.json`));
    const asNobody = "setpriv --reuid nobody --regid nogroup --clear-groups";
    const [deb, again] = await Promise.all([
      sh(lab, "cd one; unshare -n npm run --silent deb", { DENO_DIR: lab.path("cache") }),
      sh(lab, `cd other; umask 077; unshare -n ${asNobody} node_modules/.bin/${scripts.deb}`, {
        PATH: "/usr/bin",
        HOME: lab.path("other"),
        DENO_DIR: lab.path("other/cache"),
        TZ: "Asia/Tokyo",
      }),
    ]);
    assert.match(deb, /\/one\/dist\/itr-agent_\d[\d.]+\+git[\d.a-f]+_(amd|arm)64\.deb$/);
    await sh(lab, `cmp ${deb} ${again}; dpkg-deb -x ${deb} files`);
    assert.equal(await sh(lab, "git -C one status --porcelain -- . ':!node_modules'"), "");

    const read = (path) => Deno.readTextFileSync(lab.path(`files/usr/${path}`));
    const bundle = read("lib/itr-agent/itr-agent.cjs");
    const bundled = new Set(bundle.match(/(?<=^\/\/ node_modules\/)(@[^/]+\/)?[^/]+/gm));
    assert.deepEqual(Object.keys(dependencies).filter((name) => !bundled.has(name)), []);
    for (const name of ["deno", ...bundled]) {
      const notice = Deno.readTextFileSync(`${ROOT}/node_modules/${name}/LICENSE`);
      assert.ok(
        read("share/doc/itr-agent/copyright").includes(notice.replaceAll("\r", "").trim()),
        name,
      );
    }
    assert.doesNotMatch(`${[...bundled]}`, /esbuild|fast-check|playwright/);
    // A file that it loaded late could be of the next release.
    const loads = new Set(bundle.match(/(?<=\b(import|require)\(")[^"]+/g));
    assert.deepEqual([...loads].filter((name) => !isBuiltin(name)), []);
    for (const folder of ["config", "docs"]) {
      const list = (root) => readdirSync(`${root}/${folder}/`, { recursive: true }).sort();
      assert.deepEqual(list(lab.path("files/usr/share/doc/itr-agent")), list(ROOT));
    }
    const manual = lab.path("files/usr/share/doc/itr-agent");
    for (
      const page of [
        "README.md",
        ...readdirSync(`${ROOT}/docs`).map((name) => `docs/${name}`),
      ]
    ) {
      if (!page.endsWith(".md")) continue;
      const links = read(`share/doc/itr-agent/${page}`).match(/(?<=\]\()[^#:)]+(?=[#)])/g) ?? [];
      const dead = links.filter((link) => !existsSync(new URL(link, `file://${manual}/${page}`)));
      assert.deepEqual(dead, [], page);
    }

    // The page's script is the text of functions, which bundling has rewritten.
    const command = [lab.path("files/usr/bin/itr-agent")];
    const agent = await lab.daemon(withMetrics(lab.sidecar(lab.a)), { command });
    const { shows, complaints } = await browse(lab, urlOf(agent));
    await shows("#packets", /packets per second/);
    await shows("h2", /Resolvers/);
    assert.deepEqual(complaints, []);

    const [libraries] = await Promise.all([
      sh(lab, "mkdir debian; : >debian/control; dpkg-shlibdeps -O files/usr/lib/itr-agent/deno"),
      sh(lab, `lintian --allow-root --fail-on error,warning ${deb}`),
    ]);
    if (deb.endsWith("amd64.deb")) {
      assert.equal(libraries, `shlibs:Depends=${LIBRARIES.join(", ")}`);
    }
  },
);

Deno.test(
  "each commit's version sorts after the last, even if the clock stands or goes back",
  needs("git", "dpkg"),
  async () => {
    await using lab = new Lab();
    let { version: before } = releaseOf(lab.folder);
    const assertLater = async (root = lab.path("repo")) => {
      const { version } = releaseOf(root);
      await sh(lab, `dpkg --compare-versions ${before} lt ${version}`);
      before = version;
    };
    await sh(lab, "git init -q repo");
    const commit = (seconds) =>
      sh(lab, `cd repo; echo more >>file; git add file; ${GIT} commit -qm more`, {
        GIT_COMMITTER_DATE: `${1_700_000_000 + seconds} +0000`,
      });
    for (const seconds of [100, 100, 100, 0, 200]) await commit(seconds).then(() => assertLater());
    await sh(lab, "echo edit >>repo/file").then(() => assertLater());
    await commit(300);
    await sh(lab, "git clone -q --depth 1 file://$PWD/repo shallow");
    await assertLater(lab.path("shallow"));
    assert.throws(() => releaseOf(lab.folder, "1/../x"), /is no Debian version/);
  },
);
