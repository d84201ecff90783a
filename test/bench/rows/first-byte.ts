import { setTimeout as sleep } from "node:timers/promises";
import { startFlood } from "../../../cli/lab/flood.js";
import type { Network } from "../../../cli/lab/network.js";
import { makeRequests } from "../../../cli/lab/requests.js";
import { quantile } from "../../../cli/lab/statistics.js";
import { demand, interleave, medianOf, type Row, type Sample, SERVER_CPU, withNetwork } from "../harness.js";
import { nginx, tfoctlProxy } from "../servers.js";

const ROUND_TRIP_MS = 20;
const FLOOD_RATE = 40_000;
const WARM_UP_REQUESTS = 1500;
const PLAIN = "Linux, plain TCP";
const TITLES = ["calm, median", "calm, 99th percentile", "in a flood, median", "in a flood, 99th percentile"];

async function timeRequests(network: Network, port: number, fastOpen: boolean, count: number): Promise<Sample[]> {
  const { answered, fastOpened, firstByteMs } = await makeRequests(network, { port, fastOpen, count, lanes: 5 });
  demand(answered === count, `${answered} of ${count} requests were answered`);
  return [
    { value: quantile(firstByteMs, 0.5), note: `${fastOpened} of ${count} fast opens` },
    { value: quantile(firstByteMs, 0.99) },
  ];
}

export const firstByte: Row = {
  name: "first-byte",
  setup: `A relay delays the client's link by ${ROUND_TRIP_MS} ms a round trip. A router between sends ${FLOOD_RATE} forged SYNs a second, from the server's core. nginx answers, directly or behind tfoctl, after ${WARM_UP_REQUESTS} requests of warm-up; the client and the relay are not pinned.`,
  run: (effort) =>
    withNetwork({ roundTripMs: ROUND_TRIP_MS }, async (network) => {
      const contenders = { [PLAIN]: nginx, "Linux, Fast Open": nginx, tfoctl: tfoctlProxy };
      const count = effort.quick ? 100 : 1000;
      const figures = await interleave(network, effort, contenders, async (port, name) => {
        const time = (requests: number) => timeRequests(network, port, name !== PLAIN, requests);
        await makeRequests(network, { port, fastOpen: name !== PLAIN, count: WARM_UP_REQUESTS, lanes: 50 });
        const calm = await time(count);
        const flood = await startFlood(network, { kind: "syn", port, rate: FLOOD_RATE, seconds: 60, cpu: SERVER_CPU });
        await sleep(300);
        return [...calm, ...(await time(count).finally(() => flood.stop()))];
      });
      return figures.map((series, index) => {
        const bound = { atMost: index % 2 === 0 ? 1.1 : 1.15 };
        const goals = [{ what: "tfoctl, in round trips", value: medianOf(series, "tfoctl") / ROUND_TRIP_MS, bound }];
        return { title: `Time to first byte ${TITLES[index]}, ms`, series, goals };
      });
    }),
};
