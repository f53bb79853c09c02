/** `deno task deb`: builds the Debian package from a checkout, after `npm ci`. */

import { mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { Command } from "commander";
import { bundle } from "./bundle.ts";
import { BuildError, output, ROOT } from "./checkout.ts";
import { addContents } from "./contents.ts";
import { addControl } from "./control.ts";
import { releaseOf } from "./release.ts";
import { findRuntime } from "./runtime.ts";
import { Tree } from "./tree.ts";

/** Returns the path of the package. */
async function build(folder: string, version?: string): Promise<string> {
  const release = releaseOf(ROOT, version);
  const runtime = findRuntime();
  const program = await bundle(release.version);
  const file = join(folder, `itr-agent_${release.version}_${runtime.architecture}.deb`);
  const partial = `${file}.partial`;
  mkdirSync(folder, { recursive: true });
  const tree = new Tree(mkdtempSync(join(tmpdir(), "itr-agent-deb-")));
  try {
    addContents(tree, release, runtime, program);
    addControl(tree, release, runtime);
    tree.seal(release.time);
    // Every dpkg reads gzip. xz saves a quarter, and takes ten times as long.
    const words = ["--root-owner-group", "-Zgzip", "-z6", "--build", tree.root, partial];
    output("dpkg-deb", words, { SOURCE_DATE_EPOCH: `${release.time}` });
    renameSync(partial, file);
  } finally {
    rmSync(partial, { force: true });
    rmSync(tree.root, { recursive: true });
  }
  return file;
}

const { out, packageVersion } = new Command("deno task deb")
  .description("Builds the Debian package, and prints its path.")
  .option("--out <folder>", "where to put it", "dist")
  .option("--package-version <version>", "its version (default: made from the last commit)")
  .exitOverride(({ exitCode }) => Deno.exit(exitCode && 2))
  .parse(Deno.args, { from: "user" })
  .opts<{ out: string; packageVersion?: string }>();
try {
  console.log(await build(resolve(out), packageVersion));
} catch (error) {
  if (!(error instanceof BuildError || error instanceof Error && "syscall" in error)) throw error;
  console.error(`deb: ${error.message}`);
  Deno.exitCode = 1;
}
