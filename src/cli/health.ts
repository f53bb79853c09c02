/** The lines about an agent's health, which stand at the top of `status` and of each watch. */

import { counted } from "../host/counts.ts";
import { printable } from "../wire/text.ts";
import type { OtherStatus } from "./daemon-status.ts";
import { paint } from "./output.ts";
import type { Labelled } from "./screen.ts";

const COLOURS = { error: "red", warning: "yellow", note: undefined } as const;

function stateOf({ drained, ready, host_problems }: OtherStatus): string {
  if (drained) return "drained";
  if (ready) return "ready";
  return host_problems.some(({ fails_readiness }) => fails_readiness) ? "not ready" : "recovering";
}

/**
 * With `rows`, at most so many are returned, and each has a summary in place of message and remedy.
 */
export function healthRows(status: OtherStatus, rows = Infinity): Labelled[] {
  const { problems } = status;
  const state = stateOf(status);
  if (problems.length === 0) {
    return [["state", paint(status.ready ? "green" : "yellow", state)], [
      "health",
      "no problem is known",
    ]];
  }
  const checks = [...new Set(problems.map(({ check }) => check))];
  const head: Labelled = [
    "state",
    `${state}; UNHEALTHY, ${counted(problems.length, "problem")}: ${checks.join(", ")}`,
    COLOURS[problems[0].severity],
  ];
  if (rows === Infinity) {
    return [
      head,
      ...problems.flatMap(({ check, severity, message, remedy }): Labelled[] => [
        [severity, printable(`${check}: ${message}`), COLOURS[severity]],
        ["  remedy", printable(remedy)],
      ]),
    ];
  }
  const shown = problems.length < rows ? problems : problems.slice(0, Math.max(rows - 2, 0));
  const left = problems.length - shown.length;
  return [
    head,
    ...shown.map(({ severity, summary }): Labelled => [severity, summary, COLOURS[severity]]),
    ...left > 0 ? [["", `... and ${counted(left, "more problem")}`] as const] : [],
  ];
}
