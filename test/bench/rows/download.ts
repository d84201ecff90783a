import type { Network } from "../../../cli/lab/network.js";
import { turnOffloadsOff } from "../../support/faults.js";
import {
  CLIENT_CPU,
  type Contender,
  type Effort,
  interleave,
  type Row,
  ratio,
  watchCores,
  withNetwork,
} from "../harness.js";
import { DOWNLOAD_BYTES, pattern } from "../programs/pattern.js";
import {
  agentWith,
  attach,
  haproxy,
  loadPeerPrograms,
  nginx,
  nodeServer,
  order,
  programCommand,
  tfoctlProxy,
  together,
  upstreamNginx,
} from "../servers.js";

const WARM_UP_MS = 2000;
const METHOD = `One connection fetches a ${DOWNLOAD_BYTES >> 20} MiB file repeatedly and checks every byte. nginx uses sendfile.`;

async function compare(
  network: Network,
  effort: Effort,
  contenders: Record<string, Contender>,
  program = "downloader",
) {
  network.lab.writeFile("download", pattern(DOWNLOAD_BYTES));
  const [series] = await interleave(network, effort, contenders, async (port) => {
    const client = network.client.spawn(programCommand(program, port), { cpu: CLIENT_CPU });
    await client.untilOutput(/ready/);
    await order(client, String(WARM_UP_MS));
    const cores = watchCores();
    const { bytes, seconds } = await order(client, String(effort.seconds * 1000));
    const { note } = cores();
    await client.stop();
    return [{ value: (bytes * 8) / seconds / 1e9, note }];
  });
  return series;
}

export const download: Row = {
  name: "download",
  setup: `Checksum and segmentation offloads off at both ends, GRO on at the client, native XDP. ${METHOD}`,
  run: (effort) =>
    withNetwork({}, async (network) => {
      turnOffloadsOff(network.client, network.server);
      const series = await compare(network, effort, { Linux: nginx, tfoctl: nodeServer("tfoctl", "file") });
      const goals = [ratio(series, "tfoctl", "Linux", { atLeast: 0.7 })];
      return [{ title: "One download from the engine, Gbit/s", series, goals }];
    }),
};

export const proxyDownload: Row = {
  name: "proxy-download",
  setup: `Default offloads, GRO on at the client, native XDP. ${METHOD} It shares its core with the proxy.`,
  run: (effort) =>
    withNetwork({}, async (network) => {
      const series = await compare(network, effort, { HAProxy: together(upstreamNginx, haproxy), tfoctl: tfoctlProxy });
      const goals = [ratio(series, "tfoctl", "HAProxy", { atLeast: 0.8 })];
      return [{ title: "One download through a proxy, Gbit/s", series, goals }];
    }),
};

export const upload: Row = {
  name: "upload",
  setup: "Default offloads, GRO on at the client, native XDP. One connection sends to a handler that counts the bytes.",
  run: (effort) =>
    withNetwork({}, async (network) => {
      const contenders = { "node:net": nodeServer("node:net", "count"), tfoctl: nodeServer("tfoctl", "count") };
      const series = await compare(network, effort, contenders, "uploader");
      return [{ title: "One upload to the engine, Gbit/s", series, goals: [ratio(series, "tfoctl", "node:net")] }];
    }),
};

export const kernelDownload: Row = {
  name: "kernel-download",
  setup: `Default offloads, GRO on at the client, native XDP before nginx. ${METHOD}`,
  run: (effort) =>
    withNetwork({}, async (network) => {
      const peers = await loadPeerPrograms(network.lab);
      const series = await compare(network, effort, {
        "pass-only XDP": together(nginx, async ({ server }) => attach(peers, "pass_only", server.port)),
        tfoctl: together(
          nginx,
          agentWith(() => 'mode = "kernel"'),
        ),
      });
      const goals = [ratio(series, "tfoctl", "pass-only XDP", { atLeast: 0.95 })];
      return [{ title: "One download from a kernel listener, Gbit/s", series, goals }];
    }),
};
