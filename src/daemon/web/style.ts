/** The status page's style sheet. It uses the viewer's own fonts. */

export const STYLE = `
:root {
  --page: #f4f5f7; --card: #fff; --rule: #dde1e6; --text: #1a1f26; --faint: #57616d;
  --good: #17753a; --warning: #8f5a00; --bad: #bd1f2a; --busy: #1560bd;
  --pen0: #1560bd; --pen1: #c2570c; --pen2: #0c8068; --pen3: #a03a9c; --pen4: #57616d;
  --mono: ui-monospace, "SF Mono", Menlo, Consolas, "DejaVu Sans Mono", monospace;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1216; --card: #181c22; --rule: #2e353e; --text: #e4e8ed; --faint: #9ba6b2;
    --good: #56c87c; --warning: #e8b23e; --bad: #ff8580; --busy: #6fb0ff;
    --pen0: #6fb0ff; --pen1: #f79a52; --pen2: #3fcfae; --pen3: #dd8fdb; --pen4: #9ba6b2;
  }
}
* { box-sizing: border-box; margin: 0; }
body {
  max-width: 84rem; margin: auto; padding: 1.25rem 1.5rem;
  background: var(--page); color: var(--text);
  font: 0.875rem/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
}
a { color: var(--busy); }
ul { padding: 0; list-style: none; }
code, .address { font-family: var(--mono); font-size: 0.93em; }

.good { --tone: var(--good); }
.warning { --tone: var(--warning); }
.bad { --tone: var(--bad); }
.busy { --tone: var(--busy); }
.unknown { --tone: var(--faint); }
.icon { flex: none; width: 1.1em; height: 1.1em; align-self: center; }
.shape { fill: var(--tone); }
.sign { fill: none; stroke: var(--card); stroke-width: 1.7; stroke-linecap: round; stroke-linejoin: round; }
.badge { display: inline-flex; align-items: baseline; gap: 0.4em; color: var(--tone); white-space: nowrap; }
.badge.bad, .badge.warning { font-weight: 600; }

.masthead, .card > header, footer, .unit {
  display: flex; flex-wrap: wrap; justify-content: space-between; align-items: baseline; gap: 0 1rem;
}
.masthead { margin-bottom: 1rem; }
h1 { font-size: 1.25rem; }
h1 .address { font-weight: 400; }
.masthead p, .card > header p, footer, .note, dt, dd, .unit, thead { color: var(--faint); }
footer { margin-top: 1rem; }

#health, .card, .figures > div {
  padding: 0.875rem 1rem; border: 1px solid var(--rule); border-radius: 0.5rem; background: var(--card);
}
#health {
  padding: 1rem 1.25rem; border-color: var(--tone); overflow-wrap: anywhere;
  background: color-mix(in srgb, var(--tone) 7%, var(--card));
}
#health h2 { display: flex; gap: 0.5rem; color: var(--tone); font-size: 1.5rem; line-height: 1.25; }
#health h2 + p { margin-top: 0.25rem; }
#health ul { margin: 0.75rem 0; }
#health li {
  display: grid; grid-template-columns: 6.5rem 1fr; align-items: baseline; padding: 0.4rem 0;
  border-top: 1px solid var(--rule);
}
#health li:last-child { border-bottom: 1px solid var(--rule); }
#health summary { margin-bottom: 0.75rem; font-weight: 600; cursor: pointer; }
#health :is(ul, details) + p { color: var(--faint); }
#health code { white-space: nowrap; }

/* What is no longer known must not look well. */
.outdated { margin-top: 1rem; filter: grayscale(1); opacity: 0.7; }
.outdated :is(.icon, .figures, progress) { display: none; }
#health:has(+ .outdated) { position: sticky; top: 0.5rem; z-index: 1; }

.figures { display: flex; flex-wrap: wrap; gap: 1rem; margin: 1rem 0; }
.figures > div { flex: 1 1 8.5rem; }
dd { font-size: 0.8125rem; }
dd.value { color: var(--text); font-size: 1.25rem; font-weight: 600; }

.partners { display: flex; flex-wrap: wrap; gap: 1rem; margin-bottom: 1rem; }
.partners > .card { flex: 1 1 34rem; min-width: 0; }
/* A long table would leave its neighbour mostly empty. */
.partners > .card:has(tr:nth-child(6)) { flex-basis: 100%; }
.card h2 { font-size: 1rem; }
.note { margin-top: 0.5rem; }
progress { display: block; width: 100%; margin-top: 0.5rem; accent-color: var(--busy); }

table { width: 100%; margin-top: 0.375rem; border-collapse: collapse; }
th, td { padding: 0.35rem 0 0.35rem 0.875rem; font-weight: 400; text-align: left; vertical-align: baseline; }
th:first-child { padding-left: 0; }
thead { font-size: 0.75rem; white-space: nowrap; }
tbody tr { border-top: 1px solid var(--rule); }
.number { text-align: right; white-space: nowrap; }

.plots { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 1rem; }
#drop-reasons { grid-column: 1 / -1; }
.unit { font-size: 0.75rem; }
.plot {
  display: block; width: calc(100% - 4rem); height: 9rem; margin: 1rem 0.875rem 1.875rem 3.125rem;
  overflow: visible; touch-action: pan-y;
}
.plot svg { overflow: visible; }
.plot text { fill: var(--faint); font-size: 0.6875rem; text-anchor: middle; }
.plot .level { text-anchor: end; }
.plot .empty { font-size: 0.875rem; stroke: var(--card); stroke-width: 8; paint-order: stroke; }
.grid { stroke: var(--rule); shape-rendering: crispEdges; }
.cursor, .restart { stroke: var(--faint); }
.restart { stroke-dasharray: 3 3; }
.pen { fill: none; stroke-width: 2; stroke-linejoin: round; vector-effect: non-scaling-stroke; }
.pen0 { stroke: var(--pen0); }
.pen1 { stroke: var(--pen1); stroke-dasharray: 7 3; }
.pen2 { stroke: var(--pen2); stroke-dasharray: 2 3; }
.pen3 { stroke: var(--pen3); stroke-dasharray: 10 3 2 3; }
.pen4 { stroke: var(--pen4); stroke-width: 1; }
figcaption ul { display: flex; flex-wrap: wrap; gap: 0.125rem 1.25rem; font-size: 0.8125rem; }
figcaption svg { width: 28px; height: 8px; margin-right: 0.4rem; }

@media (max-width: 52rem) {
  .plots { grid-template-columns: minmax(0, 1fr); }
}
@media (max-width: 38rem) {
  body { padding: 0.75rem; }
  h1 { font-size: 1.0625rem; }
  #health, .card, .figures > div { padding: 0.75rem; }
  #health h2 { font-size: 1.25rem; }
  #health li { grid-template-columns: 1fr; }
  .figures, .partners, .plots { gap: 0.75rem; }
  .figures { margin: 0.75rem 0; }
  .partners { margin-bottom: 0.75rem; }
  thead { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }
  table, tbody { display: block; }
  tbody tr { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 0.75rem; padding: 0.45rem 0; }
  tbody tr:last-child { padding-bottom: 0; }
  th, td { padding: 0; }
  /* The address and its state, then a line of the rest. */
  tbody th { flex: 1 1 calc(100% - 9.25rem); }
  td { font-size: 0.75rem; }
  td[data-title="State"] { flex: 0 0 8.25rem; font-size: inherit; text-align: right; }
  td.prose { flex-basis: 100%; font-size: inherit; }
  td:not([data-title="State"], .prose)::before { content: attr(data-title) " "; color: var(--faint); }
}
`;
