import { describe, expect, it } from "vitest";
import { Random } from "../kit/index.js";
import { Network } from "./simulator/network.js";
import { simulate } from "./simulator/scenario.js";
import { Talker } from "./simulator/talker.js";
import { SECOND } from "./support/rig.js";

const { SIM_SEED, SIM_RUNS = "2000" } = process.env;

/** The runs prove little unless they reach these. */
const MECHANISMS = [
  "accepted",
  "bad_checksum",
  "duplicate",
  "ecn_reduction",
  "fast_recovery",
  "out_of_order",
  "path_mtu_black_hole",
  "path_mtu_reduced",
  "retransmission_timeout",
  "spurious_recovery",
  "syn_retransmitted",
  "tail_loss_probe",
  "tcpct_transaction",
  "window_probe",
];

describe("two engines on a bad network", () => {
  it("deliver every byte, end, and leak nothing", { timeout: 0 }, () => {
    if (SIM_SEED)
      return expect(simulate(Number(SIM_SEED), (line) => process.stdout.write(`${line}\n`)).problems).toEqual([]);
    const failures: string[] = [];
    const reached = new Set<string>();
    for (let seed = 1; seed <= Number(SIM_RUNS) && failures.length < 20; seed++) {
      try {
        const { problems, seen } = simulate(seed);
        failures.push(...problems.map((problem) => `SIM_SEED=${seed}: ${problem}`));
        for (const name of seen) reached.add(name);
      } catch (error) {
        failures.push(`SIM_SEED=${seed}: ${error.stack}`);
      }
    }
    expect(failures, "set SIM_SEED to run one again, with a trace").toEqual([]);
    expect(MECHANISMS.filter((name) => !reached.has(name))).toEqual([]);
  });

  it("do the same again for the same seed", () => {
    const traces = [[], []];
    for (const trace of traces) simulate(7, (line) => trace.push(line));
    expect(traces[0].length).toBeGreaterThan(5);
    expect(traces[0]).toEqual(traces[1]);
  });
});

describe.each([
  { queue: "drop-tail", ecn: false },
  { queue: "ECN", ecn: true },
])("a path of 20 Mbit/s and 50 ms with a $queue queue", ({ ecn }) => {
  const BITS_PER_SECOND = 20e6;
  const BANDWIDTH_DELAY = (BITS_PER_SECOND / 8) * 0.05;

  /** Starts a download at each time. Returns the share of the link that each one's payload took in the period. */
  function shares(starts: number[], from: number, to: number): number[] {
    const queue = ecn
      ? { queueBytes: 2 * BANDWIDTH_DELAY, markAbove: BANDWIDTH_DELAY / 2 }
      : { queueBytes: BANDWIDTH_DELAY };
    const down = { delay: 25, bottleneck: { bitsPerSecond: BITS_PER_SECOND, ...queue } };
    const network = new Network({ family: 4, up: { delay: 25 }, down }, new Random(1));
    const script = { sendsFrom: 0, expectsFrom: 0, sends: 0, waitsFor: 0, closesLast: true };
    network.listen({ accept: (stream) => new Talker(network, { ...script, sends: 1e12 }).start(stream) });
    const clients = starts.map((start, index) => {
      const client = new Talker(network, script);
      network.at(network.now + start, () => client.start(network.connect(40_000 + index, { ecn }, client)));
      return client;
    });
    network.run(from);
    const before = clients.map(({ received }) => received);
    network.run(to - from);
    expect([clients.some(({ corrupt }) => corrupt), network.down.counts.marked > 0]).toEqual([false, ecn]);
    return clients.map(({ received }, index) => ((received - before[index]) * 8000) / (to - from) / BITS_PER_SECOND);
  }

  it("is at least 90% used by one flow's payload, from the SYN on", async ({ annotate }) => {
    const [share] = shares([0], 0, 20 * SECOND);
    await annotate(`payload: ${(100 * share).toFixed(1)}% of the link`);
    expect(share).toBeGreaterThan(0.9);
  });

  it("is shared fairly with a flow that starts later", async ({ annotate }) => {
    const [first, second] = shares([0, 3 * SECOND], 15 * SECOND, 45 * SECOND);
    const jainIndex = (first + second) ** 2 / (2 * (first ** 2 + second ** 2));
    await annotate(`shares: ${first.toFixed(3)} and ${second.toFixed(3)}; Jain's index: ${jainIndex.toFixed(4)}`);
    expect(first + second).toBeGreaterThan(0.9);
    expect(jainIndex).toBeGreaterThan(0.97);
  });
});
