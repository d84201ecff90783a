import { expect, it } from "vitest";
import { drawCrowd, LIMITS, timeClient } from "./simulator/crowd.js";

const { CROWD_RUNS = "4" } = process.env;
const SIGNS_OF_A_LIMIT = ["max_connections", "flow_limit", "buffer_budget", "buffer_starved"];

it.each([73, 108])("a client need not wait for crowd %i, none of which is slow yet", (seed) => {
  const crowd = drawCrowd(seed);
  expect(timeClient(crowd, crowd.members).ms).toBeLessThanOrEqual(3 * timeClient(crowd, []).ms);
});

it.each(LIMITS.map((limit, index) => ({ limit, index })))(
  "a crowd at ten times the limit of $limit costs a well-behaved client at most three times its time",
  { timeout: 0 },
  ({ index }) => {
    const failures: string[] = [];
    let reached = 0;
    for (let run = 0; run < Number(CROWD_RUNS); run++) {
      const seed = run * LIMITS.length + index;
      const crowd = drawCrowd(seed);
      const calm = timeClient(crowd, []).ms;
      const { ms, server } = timeClient(crowd, crowd.members);
      if (SIGNS_OF_A_LIMIT.some((sign) => sign in server.drops || sign in server.events)) reached++;
      if (ms <= 3 * calm && calm < Number.POSITIVE_INFINITY && !server.faulted) continue;
      failures.push(`seed ${seed}: ${ms} ms, calm ${calm}: ${JSON.stringify({ ...crowd, members: undefined })}`);
    }
    expect(failures).toEqual([]);
    expect(reached).toBeGreaterThan(0);
  },
);
