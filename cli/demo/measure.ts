import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, TfoctlError } from "../../agent/base/error.js";
import { supportsKernelListeners } from "../../agent/xdp/requirements.js";
import { startAgent } from "../lab/agent.js";
import { startFlood } from "../lab/flood.js";
import { serve } from "../lab/kernel-tcp.js";
import { createNetwork, type Network } from "../lab/network.js";
import { answerRequest, makeRequests } from "../lab/requests.js";
import { median } from "../lab/statistics.js";

const ROUND_TRIP_MS = 50;
const FLOOD_RATE = 40_000;
/** Long enough for the flood to fill any queue that it can. */
const FLOOD_LEAD_MS = 500;
const PORT = 80;
const UPSTREAM = { address: "127.0.0.1", port: 8080 };
/** A server that knows nothing of Fast Open, with the largest backlog that Linux allows by default. */
const PLAIN_LISTENER = { port: PORT, backlog: 4096 };
/** Alone, it must turn Fast Open on itself. It gets the same queue as tfoctl gives. */
const LINUX_LISTENER = { ...PLAIN_LISTENER, fastOpenQueue: 1024 };

export interface Trial {
  readonly requests: number;
  readonly answered: number;
  readonly fastOpened: number;
  /** The median; NaN, or null in JSON, if nothing was answered. */
  readonly firstByteMs: number;
}

export interface ServerResults {
  readonly calm: { readonly plain: Trial; readonly fastOpen: Trial };
  readonly flood: { readonly plain: Trial; readonly fastOpen: Trial; readonly synsPerSecond: number };
}

export interface DemoResults {
  readonly roundTripMs: number;
  readonly linux: ServerResults;
  readonly tfoctl: ServerResults;
}

type Progress = (step: string) => void;

async function trial(network: Network, fastOpen: boolean, count: number): Promise<Trial> {
  const results = await makeRequests(network, { port: PORT, fastOpen, count, lanes: 5, timeoutMs: 2000 });
  return { requests: count, ...results, firstByteMs: median(results.firstByteMs) };
}

async function measureServer(network: Network, name: string, progress: Progress): Promise<ServerResults> {
  progress(`${name}: a calm network`);
  // The first visit fetches the cookie, and the rest warm the server up.
  await makeRequests(network, { port: PORT, fastOpen: true, count: 300, lanes: 30, timeoutMs: 2000 });
  const calm = { plain: await trial(network, false, 20), fastOpen: await trial(network, true, 20) };

  progress(`${name}: a SYN flood`);
  const flood = await startFlood(network, { kind: "syn", port: PORT, rate: FLOOD_RATE, seconds: 60 });
  await sleep(FLOOD_LEAD_MS);
  const flooded = { plain: await trial(network, false, 20), fastOpen: await trial(network, true, 100) };
  const { sent, seconds } = await flood.stop();
  return { calm, flood: { ...flooded, synsPerSecond: Math.round(sent / seconds) } };
}

async function measureLinux(network: Network, progress: Progress): Promise<ServerResults> {
  const listener = await serve(network.server, LINUX_LISTENER, answerRequest);
  return measureServer(network, "Linux alone", progress).finally(() => listener.close());
}

async function measureTfoctl(network: Network, progress: Progress): Promise<ServerResults> {
  const { server, neighbour } = network;
  // As on a host that nobody has prepared.
  server.setSysctls({ "net.ipv4.tcp_fastopen": 1 });
  server.ip(`route add default via ${neighbour.address[4]}`);
  const flags = ["--listen", `:${PORT}`, "--fast-open"];
  if (supportsKernelListeners()) await serve(server, PLAIN_LISTENER, answerRequest);
  else {
    progress("this kernel cannot have kernel listeners, so the engine serves");
    await serve(server, UPSTREAM, answerRequest);
    flags.push("--upstream", `${UPSTREAM.address}:${UPSTREAM.port}`);
  }
  progress(`tfoctl run ${flags.join(" ")}`);
  await startAgent(server, { flags, interfaces: [] }).catch((cause) => {
    throw new TfoctlError("TFOCTL_DEMO", messageOf(cause).trim(), "`tfoctl doctor` checks this host.", { cause });
  });
  return measureServer(network, "tfoctl", progress);
}

/** Each server gets a network of its own, so that neither inherits the other's cookies or half-open connections. */
async function inNewNetwork(measure: typeof measureLinux, progress: Progress): Promise<ServerResults> {
  const network = await createNetwork({ roundTripMs: ROUND_TRIP_MS });
  return measure(network, progress).finally(() => network.lab.close());
}

export async function measureDemo(progress: Progress): Promise<DemoResults> {
  const linux = await inNewNetwork(measureLinux, progress);
  return { roundTripMs: ROUND_TRIP_MS, linux, tfoctl: await inNewNetwork(measureTfoctl, progress) };
}
