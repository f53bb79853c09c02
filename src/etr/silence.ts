/** Guesses why Map-Registers go unanswered, since a Map-Server sends no error over UDP. */

import { Algorithm } from "../wire/auth.ts";
import type { MapServerSettings } from "./settings.ts";

/** When a Map-Notify last came, under the present settings. */
export interface Heard {
  answerAt?: number;
  wrongKeyAt?: number;
}

const CHECK_ALL = "check its address, the key, key_id and its site's prefixes, " +
  "and under replay_protection that the clock here has not gone back";

/** `since` is when the record began to wait. The text has the form "what is wrong; what to do". */
export function explainSilence({ key }: MapServerSettings, heard: Heard, since: number): string {
  const { answerAt = -Infinity, wrongKeyAt = -Infinity } = heard;
  if (answerAt >= since) {
    return "no Map-Notify: the Map-Server confirms other prefixes, so it refuses this one; " +
      "check its site's prefixes and allowed locators";
  }
  if (wrongKeyAt >= since) {
    return "no Map-Notify but under another key; give both ends the same key and key_id";
  }
  const silent = "no Map-Notify: the Map-Server is down or refuses it";
  if (answerAt > -Infinity) {
    return `${silent}; it has answered before, so check that it runs, and that its site and key are as they were`;
  }
  return key.algorithm === Algorithm.sha1
    ? `${silent}; ${CHECK_ALL}`
    : `${silent}; ${CHECK_ALL}, and set algorithm = "sha1" if it is Open Overlay Router`;
}
