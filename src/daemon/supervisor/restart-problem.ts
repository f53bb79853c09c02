/** Why the last restart has failed, for as long as that holds. */

/** A file that is refused; edits that only a restart tries, such as a port; or anything else. */
export type Blame = "file" | "refit" | "other";

export class RestartProblem {
  text: string | null = null;
  #blame: Blame = "other";

  set(text: string | null, blame: Blame = "other"): void {
    [this.text, this.#blame] = [text, blame];
  }

  /** A reload has succeeded, of the `whole` file or not. Returns whether that ends the problem. */
  reloaded(whole = false): boolean {
    const mended = this.#blame === "file" || this.#blame === "refit" && whole;
    if (mended) this.set(null);
    return mended;
  }
}
