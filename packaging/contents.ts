/** The files that the package installs. The config is not one of them; see debian/postinst. */

import { readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { completionScript } from "../src/cli/commands/completion.ts";
import { buildProgram } from "../src/cli/program.ts";
import type { Bundle } from "./bundle.ts";
import { ROOT, source } from "./checkout.ts";
import { manPage } from "./man-page.ts";
import { changelog, copyright } from "./notices.ts";
import type { Release } from "./release.ts";
import type { Runtime } from "./runtime.ts";
import { EXECUTABLE, type Tree } from "./tree.ts";

const LIB = "usr/lib/itr-agent";
const SHARE = "usr/share/itr-agent";
const DOC = "usr/share/doc/itr-agent";
const UNITS = ["itr-agent.service", "itr-agent-fence.service"];

export function addContents(tree: Tree, release: Release, runtime: Runtime, bundle: Bundle): void {
  tree.put(`${LIB}/deno`, readFileSync(runtime.binary), EXECUTABLE);
  tree.put(`${LIB}/itr-agent.cjs`, bundle.code);
  tree.put(`${LIB}/entry.js`, source("packaging/entry.ts"));
  tree.put(`${LIB}/bin/itr-agent`, source("bin/itr-agent"), EXECUTABLE);
  tree.link("usr/bin/itr-agent", "../lib/itr-agent/bin/itr-agent");

  for (const unit of UNITS) {
    tree.put(`usr/lib/systemd/system/${unit}`, packagedUnit(unit, source(`config/${unit}`)));
  }
  tree.put("usr/lib/sysusers.d/itr-agent.conf", source("packaging/debian/sysusers"));

  const program = buildProgram();
  tree.compress("usr/share/man/man8/itr-agent.8", manPage(program, release));
  tree.put("usr/share/bash-completion/completions/itr-agent", completionScript(program, "bash"));
  tree.put("usr/share/zsh/vendor-completions/_itr-agent", completionScript(program, "zsh"));
  tree.put("usr/share/fish/vendor_completions.d/itr-agent.fish", completionScript(program, "fish"));

  // Some systems drop /usr/share/doc, and a router's unit links to one of these.
  copy(tree, "config", SHARE);
  copy(tree, "docs", `${DOC}/docs`);
  tree.put(`${DOC}/README.md`, source("README.md"));
  // The manual's links lead to ../config.
  for (const name of ["config", "examples"]) tree.link(`${DOC}/${name}`, "../../itr-agent");
  for (const path of linkedSources()) tree.put(`${DOC}/${path}`, source(path));
  tree.put(`${DOC}/copyright`, copyright(bundle.packages));
  // Debian takes a version with a hyphen for that of somebody else's software.
  const log = release.version.includes("-") ? "changelog.Debian" : "changelog";
  tree.compress(`${DOC}/${log}`, changelog(release));
  tree.put("usr/share/lintian/overrides/itr-agent", source("packaging/debian/lintian-overrides"));
}

/** The files that the manual links to, beyond itself and config/. */
function linkedSources(): Set<string> {
  const pages = readdirSync(join(ROOT, "docs"), { recursive: true, encoding: "utf8" })
    .filter((name) => /^[^.].*\.md$/.test(name)).map((name) => `docs/${name}`);
  const linked = ["README.md", ...pages].flatMap((page) =>
    (source(page).match(/(?<=\]\()[^#:)]+(?=[#)])/g) ?? []).map((link) => join(dirname(page), link))
  );
  return new Set(linked.filter((path) => !/^(README\.md|docs|config)(\/|$)/.test(path)));
}

function copy(tree: Tree, from: string, to: string): void {
  for (const name of readdirSync(join(ROOT, from), { recursive: true, encoding: "utf8" })) {
    const path = join(ROOT, from, name);
    if (!statSync(path).isFile() || /(^|\/)\.|~$/.test(name)) continue;
    const bytes = readFileSync(path);
    const script = bytes.toString("latin1", 0, 2) === "#!";
    tree.put(`${to}/${name}`, bytes, script ? EXECUTABLE : undefined);
  }
}

/**
 * The packaged unit runs the package's own program, which keeps no cache, and not the link in
 * /usr/bin, which npm may replace.
 */
function packagedUnit(name: string, unit: string): string {
  return unit
    .replace(
      /^(#.*\n)+/,
      `# Change this with "systemctl edit ${name.split(".")[0]}". For [tun], see itr-agent(8).\n`,
    )
    .replace(/^Description=.*/m, `$&\nDocumentation=man:itr-agent(8) file:/${DOC}/README.md`)
    .replaceAll("/usr/bin/env itr-agent", `/${LIB}/bin/itr-agent`)
    .replace(/^(CacheDirectory|Environment=DENO_DIR)=.*\n/gm, "");
}
