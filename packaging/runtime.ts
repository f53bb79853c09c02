/** The Deno that goes into the package: the one that `npm ci` has installed. */

import { existsSync } from "node:fs";
import { join } from "node:path";
import { BuildError, ROOT, source } from "./checkout.ts";

export interface Runtime {
  readonly binary: string;
  /** As Debian names it. */
  readonly architecture: string;
}

/** A test holds these to what dpkg-shlibdeps finds in the binary. */
export const LIBRARIES = ["libc6 (>= 2.34)", "libgcc-s1 (>= 3.3)"] as const;

const ARCHITECTURES = {
  x86_64: { npm: "x64", debian: "amd64" },
  aarch64: { npm: "arm64", debian: "arm64" },
} as const;

export function findRuntime(): Runtime {
  const { npm, debian } = ARCHITECTURES[Deno.build.arch];
  const folder = `node_modules/@deno/linux-${npm}-glibc`;
  const binary = join(ROOT, folder, "deno");
  const pinned = JSON.parse(source("package.json")).optionalDependencies.deno;
  if (!existsSync(binary) || JSON.parse(source(`${folder}/package.json`)).version !== pinned) {
    throw new BuildError(`Deno ${pinned} is not in ${folder}; run "npm ci" on Linux with glibc`);
  }
  return { binary, architecture: debian };
}
