/** For reading files and settings that may be missing, or closed to this process. */

/** What `task` returns, or undefined if it throws. */
export function attempt<T>(task: () => T): T | undefined {
  try {
    return task();
  } catch {
    return undefined;
  }
}
