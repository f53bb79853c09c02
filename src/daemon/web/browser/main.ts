/** Asks the daemon again and again, and draws what it says, or that it says nothing. */

import type { Report } from "../report.ts";
import { patch, tag } from "./dom.ts";
import { figures, health, masthead, silenceVerdict, verdictOf } from "./overview.ts";
import { partners } from "./partners.ts";
import { extended, type Interval, windowFor } from "./timeline.ts";
import { traffic } from "./traffic.ts";
import { timeOfDay } from "./words.ts";

export interface View {
  /** The last answer, and when it came. */
  report?: Report;
  heardAt?: number;
  /** Why the last question got no answer. */
  silence?: string;
  askedAt: number;
  intervals: Interval[];
  pointer?: number;
}

/** `build` identifies this script. The page reloads when the daemon has another. */
export async function follow(build: string): Promise<void> {
  const pause = 2000;
  const view: View = { askedAt: 0, intervals: [] };
  let wake = (): void => {};
  // A hidden tab's timers are slowed, so what it shows may be a minute old.
  document.addEventListener("visibilitychange", () => wake());
  document.addEventListener("pointermove", (event) => point(view, event));
  document.addEventListener("pointerdown", (event) => point(view, event));
  for (;;) {
    const answer = await ask();
    if (typeof answer !== "string" && answer.build !== build) return location.reload();
    try {
      take(view, answer);
    } catch (error) {
      // A bug of the page must not leave the last verdict standing.
      console.error(error);
      Object.assign(view, { report: undefined, heardAt: undefined, intervals: [] });
      take(view, "Its report cannot be shown.");
    }
    await new Promise<void>((resolve) => setTimeout(wake = resolve, pause));
  }
}

export function take(view: View, answer: Report | string): void {
  const now = view.askedAt = Date.now();
  if (typeof answer === "string") view.silence = answer;
  else {
    const intervals = extended(view.intervals, answer, now);
    Object.assign(view, { report: answer, heardAt: now, silence: undefined, intervals });
  }
  draw(view);
}

/** The report, or why there is none. */
export async function ask(): Promise<Report | string> {
  const timeout = 3;
  const signal = AbortSignal.timeout(timeout * 1000);
  try {
    const response = await fetch("status.json", { signal });
    if (!response.ok) return `Its port answers with HTTP status ${response.status}.`;
    const report = await response.json().catch((error) => signal.aborted && Promise.reject(error));
    return typeof report?.build === "string" ? report : "Its port answers, but with no report.";
  } catch {
    return signal.aborted
      ? `It has not answered within ${timeout} s.`
      : "It has stopped, or cannot be reached from here.";
  }
}

/** Has the legends show the time under the pointer. */
export function point(view: View, { target, clientX }: PointerEvent): void {
  const box = (target as Element).closest(".plot")?.getBoundingClientRect();
  const pointer = box && Math.min(1, Math.max(0, (clientX - box.left) / box.width));
  if (pointer === view.pointer) return;
  view.pointer = pointer;
  draw(view);
}

export function draw({ report, heardAt, silence, askedAt: now, intervals, pointer }: View): void {
  const live = silence === undefined;
  const verdict = live ? verdictOf(report!) : silenceVerdict(silence, heardAt);
  const span = windowFor(intervals, now);
  const frame = {
    intervals: intervals.filter(({ to }) => to > now - span),
    now,
    span,
    pointer,
    live,
  };
  document.title = [verdict.headline, report?.rloc[0], "itr-agent"].filter(Boolean).join(" · ");
  patch(document.body, [
    masthead(report),
    tag(
      "main",
      {},
      health(verdict),
      report &&
        tag(
          "div",
          { class: live ? "live" : "outdated" },
          figures(report),
          partners(report),
          traffic(report, frame),
        ),
    ),
    tag(
      "footer",
      {},
      tag("p", {}, heardAt !== undefined && `Last answer at ${timeOfDay(heardAt)}`),
      tag("a", { href: "metrics" }, "Metrics"),
    ),
  ]);
}
