import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { describe, expect, it } from "vitest";
import { Random } from "../kit/index.js";
import { fuzzedRig, INPUTS_PER_EPISODE, runEpisode } from "./fuzzer/episode.js";
import { STATES } from "./support/states.js";

const { FUZZ_RUNS = "200000", FUZZ_SEED = "1" } = process.env;

function retainedBytes(): number {
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  return process.memoryUsage().heapUsed;
}

describe("hostile and mutated segments", () => {
  it("cause no fault, hang, bad reply or leak in any state or role", { timeout: 0 }, async () => {
    const episodes = Math.ceil(Number(FUZZ_RUNS) / INPUTS_PER_EPISODE);
    const trace = episodes === 1 ? (line) => process.stdout.write(`${line}\n`) : undefined;
    const failures: string[] = [];
    const attacked = new Set<string>();
    for (let seed = Number(FUZZ_SEED); seed < Number(FUZZ_SEED) + episodes && failures.length < 10; seed++) {
      try {
        runEpisode(seed, attacked, trace);
      } catch (error) {
        failures.push(`FUZZ_SEED=${seed}: ${error.stack}`);
      }
      await setImmediate();
    }
    expect(failures, "set FUZZ_SEED and FUZZ_RUNS=1 to run one again, with a trace").toEqual([]);
    if (episodes < 100) return;
    const wanted = [...STATES, "passive fast_open", "passive tcpct", "active tcpct", "syn_cookie"];
    expect(wanted.filter((part) => ![...attacked].some((situation) => situation.includes(part)))).toEqual([]);
  });

  it("do not make a long-lived engine grow", () => {
    const rig = fuzzedRig(new Random(0));
    const [warm, later] = [0, 1].map((round) => {
      for (let seed = 0; seed < 20; seed++) runEpisode(20 * round + seed, new Set(), undefined, rig);
      return retainedBytes();
    });
    expect(later - warm).toBeLessThan(1 << 20);
  });
});
