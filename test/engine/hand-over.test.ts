import { expect, it } from "vitest";
import { simulate } from "./simulator/scenario.js";
import { STATES } from "./support/states.js";

const { SIM_RUNS = "300" } = process.env;

it("keeps every stream whole when the server is handed over at random moments, in every state", () => {
  const failures: string[] = [];
  const states = new Set<string>();
  for (let seed = 1; seed <= Number(SIM_RUNS) && failures.length < 10; seed++) {
    try {
      failures.push(...simulate(seed, undefined, states).problems.map((problem) => `seed ${seed}: ${problem}`));
    } catch (error) {
      failures.push(`seed ${seed}: ${error.stack}`);
    }
  }
  expect(failures).toEqual([]);
  expect([...states].sort()).toEqual(STATES.filter((state) => state !== "SYN-SENT").sort());
});
