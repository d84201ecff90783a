import { exchange } from "../../../cli/lab/kernel-tcp.js";
import type { Network } from "../../../cli/lab/network.js";
import { GREETING } from "../../../cli/lab/requests.js";
import {
  CLIENT_CPU,
  type Contender,
  demand,
  type Effort,
  interleave,
  type Row,
  ratio,
  type Sample,
  watchCores,
  withNetwork,
} from "../harness.js";
import { haproxy, nginx, nodeServer, tfoctlProxy, together, upstreamNginx } from "../servers.js";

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
  await runWrk(network, port, WARM_UP_SECONDS);
  const cores = watchCores();
  const { requests, bytes, microseconds, errors } = await runWrk(network, port, seconds);
  const note = cores();
  const data = "GET / HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n";
  const { response } = await exchange(network.client, network.server, { port, data });
  demand(response.toString().endsWith(`\r\n\r\n${GREETING}`), `the answer was "${response}"`);
  demand(!errors.some(Boolean), `wrk's connect, read, write, status and timeout errors: ${errors.join(", ")}`);
  demand(Math.abs(bytes / response.length - requests) <= CONCURRENCY, `${requests} answers had ${bytes} bytes`);
  return [{ value: requests / (microseconds / 1e6), note }];
}

async function compare(effort: Effort, contenders: Record<string, Contender>) {
  const [series] = await withNetwork({}, (network) =>
    interleave(network, effort, contenders, (port) => connectionRate(network, port, effort)),
  );
  return series;
}

const SETUP = `Default offloads, GRO on at the client, native XDP. wrk -t1 -c${CONCURRENCY} -H 'Connection: close', after ${WARM_UP_SECONDS} s of warm-up. nginx has one worker and no log.`;

export const connections: Row = {
  name: "connections",
  setup: SETUP,
  async run(effort) {
    const series = await compare(effort, {
      nginx,
      tfoctl: nodeServer("tfoctl", "answer"),
      "node:net": nodeServer("node:net", "answer"),
    });
    const goals = [ratio(series, "tfoctl", "nginx", { atLeast: 1.2 }), ratio(series, "tfoctl", "node:net")];
    return [{ title: "One-request connections a second, a fixed answer", series, goals }];
  },
};

export const proxy: Row = {
  name: "proxy",
  setup: `${SETUP} It shares its core with the proxy. HAProxy has one thread, TCP mode and tcp-smart-connect.`,
  async run(effort) {
    const series = await compare(effort, { HAProxy: together(upstreamNginx, haproxy), tfoctl: tfoctlProxy });
    const goals = [ratio(series, "tfoctl", "HAProxy", { atLeast: 1 })];
    return [{ title: "One-request connections a second, through a proxy to nginx", series, goals }];
  },
};
