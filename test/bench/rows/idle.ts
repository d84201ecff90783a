import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { LabProcess } from "../../../cli/lab/process.js";
import { makeRequests } from "../../../cli/lab/requests.js";
import { demand, type Effort, medianOf, type Row, ratio, type Series, withNetwork } from "../harness.js";
import { agentWith, HELD_BY_EACH, nodeServer, order, startHolder, upstreamNginx, upstreamSetting } from "../servers.js";

const PORT = 80;
const ECHOES = 50_000;
/** The engine's own warm-up is over by then. What that takes belongs to no connection. */
const WARM_UP_MS = 5000;
const SIZES = { "10,000 connections": 10_000, "100,000 connections": 100_000 };

async function echoCosts(server: LabProcess, holders: LabProcess[], { rounds }: Effort): Promise<number[]> {
  const costs: number[] = [];
  for (let round = 0; round <= rounds; round++) {
    const before = await order(server, "cpu");
    for (const holder of holders) await order(holder, String(ECHOES / holders.length));
    costs.push(((await order(server, "cpu")).cpuMicroseconds - before.cpuMicroseconds) / ECHOES);
  }
  return costs.slice(1); // The first round warms up.
}

export const memory: Row = {
  name: "memory",
  setup:
    "Kernel clients connect to an echo handler on the library, exchange a byte and rest. Memory is the growth of the heap and of buffers after garbage collection. Then one-byte echoes are spread over the connections.",
  run: (effort) =>
    withNetwork({}, async (network) => {
      const server = await nodeServer("tfoctl", "echo")(network, PORT);
      await sleep(WARM_UP_MS);
      const empty = await order(server, "memory");
      const holders: LabProcess[] = [];
      const [bytes, costs]: Series[][] = [[], []];
      for (const [name, size] of Object.entries(SIZES).slice(0, effort.quick ? 1 : undefined)) {
        while (holders.length * HELD_BY_EACH < size) holders.push(await startHolder(network, holders.length, PORT));
        await sleep(500); // Delayed acknowledgments free the last buffers.
        const full = await order(server, "memory");
        demand(full.connections === size, `the server has ${full.connections} of ${size} connections`);
        const each = (kind: string): number => Math.round((full[kind] - empty[kind]) / size);
        bytes.push({ name, samples: [each("liveBytes")], note: `resident set: ${each("residentBytes")}` });
        costs.push({ name, samples: await echoCosts(server, holders, effort) });
      }
      const [small, large] = Object.keys(SIZES);
      const goals = bytes.map(({ name }) => ({ what: name, value: medianOf(bytes, name), bound: { atMost: 2048 } }));
      return [
        { title: "Bytes for each idle library connection", series: bytes, goals },
        { title: "Server CPU for each echo, µs", series: costs, goals: [ratio(costs, large, small, { atMost: 1.2 })] },
      ];
    }),
};

function cpuNanoseconds(pid: number): number {
  const ofThread = (id: string) => Number.parseInt(readFileSync(`/proc/${pid}/task/${id}/schedstat`, "utf8"), 10);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, id) => sum + ofThread(id), 0);
}

export const idleCpu: Row = {
  name: "idle",
  setup: "The agent has proxied 100 requests and is left alone. All its threads are counted.",
  run: ({ rounds, seconds }) =>
    withNetwork({}, async (network) => {
      await upstreamNginx(network, PORT);
      const { pid } = (await agentWith(upstreamSetting)(network, PORT)).process;
      const { answered } = await makeRequests(network, { port: PORT, fastOpen: true, count: 100 });
      demand(answered === 100, `${answered} of 100 requests were answered`);
      await sleep(WARM_UP_MS);
      const samples: number[] = [];
      while (samples.length < rounds) {
        const before = cpuNanoseconds(pid);
        await sleep(seconds * 1000);
        samples.push((100 * (cpuNanoseconds(pid) - before)) / (seconds * 1e9));
      }
      return [{ title: "CPU when idle, % of a core", series: [{ name: "tfoctl", samples }], goals: [] }];
    }),
};
