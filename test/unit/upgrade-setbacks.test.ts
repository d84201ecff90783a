import { expect, test } from "vitest";
import { Silence } from "../../agent/upgrade/state/channel.js";
import { Cancelled } from "../../agent/upgrade/state/gate.js";
import { setbackFrom, throwRootCause } from "../../agent/upgrade/state/setback.js";

const BY_DEPTH = [new Error("the disk gave up"), new Silence("unanswering"), new Silence("gone"), new Cancelled()];

test.each(BY_DEPTH)("an upgrade blames %s, and not what the other workers then saw", (root) => {
  const errors = BY_DEPTH.slice(BY_DEPTH.indexOf(root)).reverse();
  const judge = () => throwRootCause([undefined, ...errors.map((error) => structuredClone(setbackFrom(error)))]);
  expect(judge).toThrow(root.message);
  if (root instanceof Silence) expect(judge).toThrow(Silence);
});

test("it goes on if no worker had a setback", () => {
  expect(() => throwRootCause([undefined, undefined])).not.toThrow();
});
