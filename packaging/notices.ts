/** The copyright file and the changelog, which Debian asks of every package. */

import { readdirSync } from "node:fs";
import { join } from "node:path";
import { BuildError, ROOT, source } from "./checkout.ts";
import type { Release } from "./release.ts";

/** dpkg wants one. The domain is reserved (RFC 2606), so nobody gets its mail. */
export const MAINTAINER = "itr-agent project <itr-agent@itr-agent.invalid>";

/** `packages` are the folders of the bundled libraries. */
export function copyright(packages: readonly string[]): string {
  const notices = ["node_modules/deno", ...packages].map(noticeOf);
  return `The itr-agent project names no licence for its own code.

The package also holds the third-party software below: the Deno runtime in
/usr/lib/itr-agent/deno, and libraries in /usr/lib/itr-agent/itr-agent.cjs.
Each notice is the one that its software came with, and covers only that.
Debian keeps a copy of the Apache License in
/usr/share/common-licenses/Apache-2.0.
${notices.join("")}`;
}

function noticeOf(folder: string): string {
  const { name, version } = JSON.parse(source(`${folder}/package.json`));
  const files = readdirSync(join(ROOT, folder)).sort()
    .filter((file) => /^(licen[cs]e|copying|notice)/i.test(file));
  if (files.length === 0) throw new BuildError(`${folder} has no notice to ship with its code`);
  const texts = files.map((file) => source(`${folder}/${file}`).replaceAll("\r", "").trimEnd());
  return `\n${"=".repeat(78)}\n${name} ${version}\n\n${texts.join("\n\n")}\n`;
}

export function changelog({ version, time }: Release): string {
  const date = new Date(time * 1000).toUTCString().replace("GMT", "+0000");
  return `itr-agent (${version}) unstable; urgency=medium

  * Built from the project's repository. CHANGELOG.md lists the changes.

 -- ${MAINTAINER}  ${date}
`;
}
