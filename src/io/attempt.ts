/** For facts of the system that may be closed to this process, or gone by now. */

/** What `task` returns, or undefined if it throws. */
export function attempt<T>(task: () => T): T | undefined {
  try {
    return task();
  } catch {
    return undefined;
  }
}
