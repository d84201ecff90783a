import { setTimeout as sleep } from "node:timers/promises";
import { ask } from "../../../agent/control/socket/client.js";
import { exchange } from "../../../cli/lab/kernel-tcp.js";
import type { Network } from "../../../cli/lab/network.js";
import { GREETING } from "../../../cli/lab/requests.js";
import {
  CLIENT_CPU,
  type Contender,
  demand,
  type Effort,
  interleave,
  medianOf,
  type Row,
  ratio,
  type Sample,
  type Table,
  watchCores,
  withNetwork,
} from "../harness.js";
import {
  agentWith,
  haproxy,
  nginx,
  nodeServer,
  tfoctlProxy,
  together,
  upstreamNginx,
  upstreamSetting,
} from "../servers.js";

const CONCURRENCY = 64;
/** V8 compiles on the server's one core, and takes about this long to reach its steady rate. */
const WARM_UP_SECONDS = 4;
/** With no `response` function wrk stays on its fast path, so answers are checked by status and by length. */
const WRK_REPORT = `function done(s)
  local e = s.errors
  print(string.format('{"requests":%d,"bytes":%d,"microseconds":%d,"errors":[%d,%d,%d,%d,%d]}',
    s.requests, s.bytes, s.duration, e.connect, e.read, e.write, e.status, e.timeout))
end`;

async function runWrk({ client, server, lab }: Network, port: number, seconds: number) {
  const script = lab.writeFile("report.lua", WRK_REPORT);
  const load = ["-t1", `-c${CONCURRENCY}`, `-d${seconds}s`, "-H", "Connection: close"];
  const { code, stdout, stderr } = await client.run(
    ["wrk", ...load, "-s", script, `http://${server.endpoint(port)}/`],
    {
      cpu: CLIENT_CPU,
    },
  );
  demand(code === 0, `wrk failed: ${stderr}`);
  return JSON.parse(stdout.slice(stdout.indexOf("{")));
}

async function connectionRate(network: Network, port: number, { seconds }: Effort): Promise<Sample[]> {
  const first = await runWrk(network, port, 1);
  await runWrk(network, port, WARM_UP_SECONDS - 1);
  const cores = watchCores();
  const { requests, bytes, microseconds, errors } = await runWrk(network, port, seconds);
  const { note, busyMicroseconds } = cores();
  const data = "GET / HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n";
  const { response } = await exchange(network.client, network.server, { port, data });
  demand(response.toString().endsWith(`\r\n\r\n${GREETING}`), `the answer was "${response}"`);
  demand(!errors.some(Boolean), `wrk's connect, read, write, status and timeout errors: ${errors.join(", ")}`);
  demand(Math.abs(bytes / response.length - requests) <= CONCURRENCY, `${requests} answers had ${bytes} bytes`);
  const steady = requests / (microseconds / 1e6);
  return [
    { value: steady, note },
    { value: busyMicroseconds / requests },
    { value: first.requests / (first.microseconds / 1e6) / steady },
  ];
}

/** tfoctl's rate is to be `atLeast` times that of `peer`. */
async function compare(
  effort: Effort,
  contenders: Record<string, Contender>,
  what: string,
  peer: string,
  atLeast: number,
): Promise<Table[]> {
  const [rates, costs, starts] = await withNetwork({}, (network) =>
    interleave(network, effort, contenders, (port) => connectionRate(network, port, effort)),
  );
  const ours = Object.keys(contenders).filter((name) => name.startsWith("tfoctl"));
  const others = Object.keys(contenders).filter((name) => !ours.includes(name));
  return [
    {
      title: `One-request connections a second, ${what}`,
      series: rates,
      goals: others.map((name) => ratio(rates, "tfoctl", name, name === peer ? { atLeast } : undefined)),
    },
    { title: "CPU for each connection over both cores, µs", series: costs, goals: [ratio(costs, "tfoctl", peer)] },
    {
      title: "A new server's first second, to its steady rate",
      series: starts,
      goals: ours.map((what) => ({ what, value: medianOf(starts, what), bound: { atLeast: 0.8 } })),
    },
  ];
}

const REST_SECONDS = 3;
const RESTED = `tfoctl, ${REST_SECONDS} s after its start`;

/** The load comes once the engine has had time to warm up, as when a balancer's health check must pass first. */
function rested(start: Contender): Contender {
  return async (network, port) => sleep(1000 * REST_SECONDS, await start(network, port));
}

const upgraded: Contender = async (network, port) => {
  const agent = await agentWith(upstreamSetting)(network, port);
  await ask(agent.socket, { command: "upgrade" });
  return agent;
};

const SETUP = `Default offloads, GRO on at the client, native XDP. wrk -t1 -c${CONCURRENCY} -H 'Connection: close', after ${WARM_UP_SECONDS} s of warm-up. nginx has one worker and no log.`;

export const connections: Row = {
  name: "connections",
  setup: SETUP,
  run(effort) {
    const tfoctl = nodeServer("tfoctl", "answer");
    const contenders = { nginx, tfoctl, [RESTED]: rested(tfoctl), "node:net": nodeServer("node:net", "answer") };
    return compare(effort, contenders, "a fixed answer", "nginx", 1.5);
  },
};

export const proxy: Row = {
  name: "proxy",
  setup: `${SETUP} It shares its core with the proxy. HAProxy has one thread, TCP mode and tcp-smart-connect.`,
  run(effort) {
    const contenders = {
      HAProxy: together(upstreamNginx, haproxy),
      tfoctl: tfoctlProxy,
      [RESTED]: rested(tfoctlProxy),
      "tfoctl, just upgraded": together(upstreamNginx, upgraded),
    };
    return compare(effort, contenders, "through a proxy to nginx", "HAProxy", 1.2);
  },
};

export const unrelated: Row = {
  name: "unrelated",
  setup: `${SETUP} The agent listens on another port.`,
  run: (effort) =>
    withNetwork({}, async (network) => {
      const elsewhere: Contender = (_, port) => agentWith(() => "adopt = false")(network, port + 2000);
      const contenders = { "Linux alone": nginx, "beside tfoctl": together(nginx, elsewhere) };
      const [series] = await interleave(network, effort, contenders, (port) => connectionRate(network, port, effort));
      const goals = [ratio(series, "beside tfoctl", "Linux alone")];
      return [{ title: "One-request connections a second, on a port that is not tfoctl's", series, goals }];
    }),
};
