/**
 * How `systemctl restart` comes to fail when the daemon that it found could not be replaced. Only the
 * end of the supervisor tells systemd that. So it ends once, and leaves the daemon to the next one,
 * which the unit starts at once. The daemon remembers that, so that the next one stays.
 */

export class FailedStart {
  readonly #underSystemd = Deno.env.has("NOTIFY_SOCKET") && Deno.env.has("INVOCATION_ID");
  #possible = false;

  /** `told` is what an adopted daemon says. One that cannot remember says nothing. */
  activated(adopted: boolean, told: boolean | undefined): void {
    this.#possible = this.#underSystemd && adopted && told === false;
  }

  /** Whether the supervisor is to end for the restart that has just failed. */
  take(): boolean {
    const due = this.#possible;
    this.#possible = false;
    return due;
  }
}
