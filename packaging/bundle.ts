/**
 * The program and its libraries as one file. dpkg replaces that by one rename, and a process reads
 * it once, so neither a spare that starts during an upgrade nor a late import mixes two releases.
 */

import { build, type Plugin, stop } from "esbuild";
import { BuildError, ROOT } from "./checkout.ts";

export interface Bundle {
  readonly code: string;
  /** The folders of the npm packages that are in it. */
  readonly packages: readonly string[];
}

/** `--version`, `status` and the log then tell two builds of one release apart. */
function stamp(version: string): Plugin {
  const contents = `export const VERSION = ${JSON.stringify(version)};`;
  return {
    name: "version",
    setup: ({ onLoad }) => onLoad({ filter: /\/src\/daemon\/version\.ts$/ }, () => ({ contents })),
  };
}

/** The Worker that parses large configs gets its code from the bundle, not from a file beside it. */
const inlineTomlWorker: Plugin = {
  name: "toml-worker",
  setup: ({ onLoad }) =>
    onLoad({ filter: /\/src\/config\/toml-worker-url\.ts$/ }, async () => {
      const { outputFiles: [{ contents }] } = await build({
        absWorkingDir: ROOT,
        entryPoints: ["src/config/toml-parser.js"],
        bundle: true,
        platform: "node",
        format: "esm",
        preserveSymlinks: true,
        write: false,
      });
      const url = `data:text/javascript;base64,${contents.toBase64()}`;
      return { contents: `export const TOML_WORKER_URL = "${url}";` };
    }),
};

export async function bundle(version: string): Promise<Bundle> {
  const { outputFiles, metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: ["src/cli/start.ts"],
    bundle: true,
    platform: "node",
    // See entry.ts.
    format: "cjs",
    banner: { js: '"use strict";' },
    supported: { "dynamic-import": false },
    // A file that the code finds beside itself could be of the next release.
    logOverride: { "empty-import-meta": "error" },
    plugins: [stamp(version), inlineTomlWorker],
    // The paths in its comments are then the same wherever node_modules is kept.
    preserveSymlinks: true,
    metafile: true,
    write: false,
    logLevel: "silent",
  }).catch((error: Error) => {
    throw new BuildError(error.message);
  }).finally(stop);
  const folders = Object.keys(metafile.inputs).flatMap((path) =>
    /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []
  );
  return { code: outputFiles[0].text, packages: [...new Set(folders)].sort() };
}
