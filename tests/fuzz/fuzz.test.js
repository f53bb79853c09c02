import assert from "node:assert/strict";
import { fuzz } from "./fuzz.js";

Deno.test("30,000 mutated inputs each end in a result, a counted drop or a typed error", () => {
  const { typedErrors, drops } = fuzz(30_000, 4342);
  assert.ok(typedErrors > 1000);
  for (
    const reason of [
      "malformed_message",
      "malformed_packet",
      "unknown_afi",
      "bad_auth",
      "registration_refused",
    ]
  ) {
    assert.ok(drops[reason] > 20, `few inputs reached ${reason}`);
  }
});
