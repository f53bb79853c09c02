/** The lines about an agent's health, which stand at the top of `status` and of each watch. */

import { queryAll } from "../control/client.ts";
import { problemsOf } from "../control/problems.ts";
import type { Status } from "../control/status.ts";
import { printable } from "../wire/text.ts";
import { counted } from "./format.ts";
import { paint } from "./output.ts";
import type { Labelled } from "./screen.ts";

const UNTOLD = 'this older daemon reports few faults; run "itr-agent doctor"';
const COLOURS = { error: "red", warning: "yellow" } as const;

export async function fetchStatus(socket: string): Promise<Status> {
  return (await queryAll<Status>(socket, "status"))[0];
}

/** An older daemon lists none, but tells much from which they follow. */
export function problemsIn(status: Status): NonNullable<Status["problems"]> {
  return status.problems ?? problemsOf(status);
}

function stateOf({ drained, ready, host_problems }: Status): string {
  if (drained) return "drained";
  if (ready) return "ready";
  return host_problems?.some(({ fails_readiness }) => fails_readiness) ? "not ready" : "recovering";
}

/** With `rows`, there are no more than that, each short and without its remedy. */
export function healthRows(status: Status, rows = Infinity): Labelled[] {
  const problems = problemsIn(status);
  const state = stateOf(status);
  if (problems.length === 0) {
    return [["state", paint(status.ready ? "green" : "yellow", state)], [
      "health",
      status.problems ? "no problem is known" : UNTOLD,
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
