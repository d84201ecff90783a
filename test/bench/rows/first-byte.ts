import { setTimeout as sleep } from "node:timers/promises";
import { startFlood } from "../../../cli/lab/flood.js";
import type { Network } from "../../../cli/lab/network.js";
import { makeRequests } from "../../../cli/lab/requests.js";
import { quantile } from "../../../cli/lab/statistics.js";
import { demand, interleave, medianOf, type Row, type Sample, SERVER_CPU, withNetwork } from "../harness.js";
import { nginx, tfoctlProxy } from "../servers.js";

const ROUND_TRIP_MS = 20;
const FLOOD_RATE = 40_000;
/** V8 is still compiling the engine after the first of these, and has all but finished after the second. */
const WARM_UP_REQUESTS = { young: 1500, warm: 20_000 };
const PLAIN = "Linux, plain TCP";
const TITLES = ["of a young server", "calm", "in a flood"].flatMap((when) => [
  `${when}, median`,
  `${when}, 99th percentile`,
]);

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
  setup: `A relay delays the client's link by ${ROUND_TRIP_MS} ms a round trip. A router between sends ${FLOOD_RATE} forged SYNs a second, from the server's core. nginx answers, directly or behind tfoctl, after ${WARM_UP_REQUESTS.young} requests (young) and ${WARM_UP_REQUESTS.warm} more for tfoctl; the client and the relay are not pinned.`,
  run: (effort) =>
    withNetwork({ roundTripMs: ROUND_TRIP_MS }, async (network) => {
      const contenders = { [PLAIN]: nginx, "Linux, Fast Open": nginx, tfoctl: tfoctlProxy };
      const count = effort.quick ? 100 : 1000;
      const figures = await interleave(network, effort, contenders, async (port, name) => {
        const time = (requests: number) => timeRequests(network, port, name !== PLAIN, requests);
        const warmUp = (requests: number) =>
          makeRequests(network, { port, fastOpen: name !== PLAIN, count: requests, lanes: 50 });
        await warmUp(WARM_UP_REQUESTS.young);
        const young = await time(count);
        // Linux has nothing to compile.
        if (name === "tfoctl") await warmUp(WARM_UP_REQUESTS.warm);
        const calm = await time(count);
        const flood = await startFlood(network, { kind: "syn", port, rate: FLOOD_RATE, seconds: 60, cpu: SERVER_CPU });
        await sleep(300);
        return [...young, ...calm, ...(await time(count).finally(() => flood.stop()))];
      });
      return figures.map((series, index) => {
        const bound = { atMost: index % 2 === 0 ? 1.1 : 1.15 };
        const goals = [{ what: "tfoctl, in round trips", value: medianOf(series, "tfoctl") / ROUND_TRIP_MS, bound }];
        return { title: `Time to first byte ${TITLES[index]}, ms`, series, goals };
      });
    }),
};
