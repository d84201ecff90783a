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
import { agentWith, attach, loadPeerPrograms, nginx, nodeServer, order, programCommand, together } from "../servers.js";

const WARM_UP_MS = 2000;
const METHOD = `One connection fetches a ${DOWNLOAD_BYTES >> 20} MiB file repeatedly and checks every byte. nginx uses sendfile.`;

async function compare(network: Network, effort: Effort, contenders: Record<string, Contender>) {
  network.lab.writeFile("download", pattern(DOWNLOAD_BYTES));
  const [series] = await interleave(network, effort, contenders, async (port) => {
    const downloader = network.client.spawn(programCommand("downloader", port), { cpu: CLIENT_CPU });
    await downloader.untilOutput(/ready/);
    await order(downloader, String(WARM_UP_MS));
    const cores = watchCores();
    const { bytes, seconds } = await order(downloader, String(effort.seconds * 1000));
    const note = cores();
    await downloader.stop();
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
      const goals = [ratio(series, "tfoctl", "Linux", { atLeast: 0.4 })];
      return [{ title: "One download from the engine, Gbit/s", series, goals }];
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
