/**
 * The status page as one document. A running daemon may read no source file, so the script is the
 * text of the functions in `browser/`, whose types were erased as they were loaded. Those files
 * therefore hold only types and exported functions, each with a name of its own.
 */

import { createHash } from "node:crypto";
import { count, counted } from "../../host/counts.ts";
import * as dom from "./browser/dom.ts";
import * as main from "./browser/main.ts";
import * as overview from "./browser/overview.ts";
import * as partners from "./browser/partners.ts";
import * as plot from "./browser/plot.ts";
import * as timeline from "./browser/timeline.ts";
import * as traffic from "./browser/traffic.ts";
import * as widgets from "./browser/widgets.ts";
import * as words from "./browser/words.ts";
import { STYLE } from "./style.ts";

const MODULES = [
  { count, counted },
  dom,
  main,
  overview,
  partners,
  plot,
  timeline,
  traffic,
  widgets,
  words,
];

export interface Assembled {
  readonly html: string;
  /** A Content-Security-Policy that allows this script and this style, and no markup from text. */
  readonly policy: string;
  readonly build: string;
}

export function assemble(): Assembled {
  const functions = MODULES.flatMap((module) => Object.values(module)).join("\n");
  const build = digest(functions + STYLE);
  const script = `${functions}\n${main.follow.name}("${build}");`;
  const policy = [
    "default-src 'none'",
    `script-src 'sha256-${digest(script)}'`,
    `style-src 'sha256-${digest(STYLE)}'`,
    "connect-src 'self'",
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join("; ");
  // The empty icon saves a connection.
  const html = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>itr-agent</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<script type="module">${script}</script>
</head>
<body>
<noscript><p>This page needs JavaScript. Its data is in <a href="status.json">status.json</a>.</p></noscript>
</body>
</html>
`;
  return { html, policy, build };
}

function digest(text: string): string {
  return createHash("sha256").update(text).digest("base64");
}
