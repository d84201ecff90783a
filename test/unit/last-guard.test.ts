import { expect, test } from "vitest";
import { Guard, type HandshakeOutcome } from "../../agent/control/protection/guard.js";
import { mappedAddress } from "../kit/index.js";

const local = mappedAddress("198.18.0.1");

/** Each letter is a handshake of another source, `gapMs` after the last: a failure, one that may be a guess, or a success. */
function stepsAside(letters: string, gapMs: number, blocksClients = false): boolean {
  const guard = new Guard();
  for (const [index, letter] of [...letters].entries()) {
    const result: HandshakeOutcome["result"] = letter === "s" ? "connected" : "failed";
    const source = mappedAddress(`198.19.0.${index + 1}`);
    guard.hear(
      { source, local, trial: false, beyondGuessing: letter !== "g", result, time: index * gapMs },
      blocksClients,
    );
  }
  return guard.ceded(letters.length * gapMs).length > 0;
}

test.each([
  ["ff", 10, false],
  ["fff", 10, true],
  ["fff", 20_000, true],
  ["fff", 40_000, false],
  ["ffsff", 10, false],
  ["g".repeat(23), 10, false],
  ["g".repeat(24), 10, true],
  ["g".repeat(100), 200, false],
])("after %s, %i ms apart, the last guard steps aside: %s", (letters, gapMs, expected) =>
  expect(stepsAside(letters, gapMs)).toBe(expected),
);

test("where the firewall blocks some clients, only failures that come together count", () =>
  expect([stepsAside("fff", 3000, true), stepsAside("fff", 10, true)]).toEqual([false, true]));
