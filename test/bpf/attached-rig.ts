import type { Socket } from "node:net";
import { afterAll, beforeAll } from "vitest";
import { SettingsFlag } from "../../agent/abi/settings.js";
import { formatKernelKey } from "../../agent/control/keys/kernel-format.js";
import { readQueues } from "../../agent/control/protection/queues.js";
import type { BpfLink } from "../../agent/linux/libbpf.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import type { SlottedListener } from "../../agent/xdp/settings.js";
import { mappedAddress, parseTcp, type Segment, type SegmentSpec, tcpFrame } from "../kit/index.js";
import { type Family, type ServeOptions, serve, sharedNetwork, Tap } from "../support/index.js";
import { cookieFor, type Flow, fastOpenSyn, KEYS, newFlow, sharedRig } from "./rig.js";

// Importing this attaches the programs to a veth for the whole file, so that a real kernel stands behind them.

export const net = sharedNetwork();
export const rig = sharedRig(() => net.server);
export const EVERY_FLAG = Object.values(SettingsFlag).reduce((all, flag) => all | flag, 0);
let links: BpfLink[] = [];
export let tap: Tap;
/** The latest test's. */
export let port = 8000;
export const nextPort = () => ++port;

beforeAll(() => {
  const { index } = net.server.port;
  links = net.server.inside(() => [rig.front.xdp.attachXdp(index, "native"), rig.front.ingress.attachIngress(index)]);
  net.server.setSysctls({ "net.ipv4.tcp_fastopen_key": KEYS.slice(0, 2).map(formatKernelKey).join(",") });
  tap = new Tap(net.neighbour);
});
afterAll(() => {
  for (const link of links) link.close();
});

const echo = (socket: Socket): void => void socket.pipe(socket);

/** An echo server of the kernel's on a new port, with a kernel listener before it. */
export async function start(listener: Partial<SlottedListener> = {}, server: Partial<ServeOptions> = {}) {
  nextPort();
  await serve(net.server, { port, fastOpenQueue: 16, ...server }, echo);
  await rig.listen({ mode: "kernel", port, ...listener }, { flags: EVERY_FLAG });
}

export const flowTo = (family: Family = 4, source = 1): Flow => ({ ...newFlow(family, source), dport: port });
export const send = (spec: SegmentSpec) =>
  tap.send(tcpFrame({ ...spec, srcMac: net.neighbour.mac, dstMac: net.server.port.mac }));

export function tryParse(frame: Buffer): Segment | undefined {
  try {
    return parseTcp(frame);
  } catch {
    return undefined;
  }
}

/** Sends a segment, and returns the next one of its flow that `wanted` accepts. */
export function ask(
  spec: SegmentSpec,
  wanted = (reply: Segment) => reply.flags.includes("S"),
  frames?,
): Promise<Segment> {
  if (frames) for (const frame of frames) tap.send(frame);
  else send(spec);
  return tap.next("an answer", (frame) => {
    const reply = tryParse(frame);
    return reply?.dport === spec.sport && reply.sport === spec.dport && wanted(reply) && reply;
  });
}

export function queues() {
  const local = mappedAddress(net.server.address());
  const flow = { local, remote: local, localPort: port, remotePort: 0, interfaceIndex: net.server.port.index };
  return net.server.inside(() => readQueues(new KernelView(rig.front), [flow]));
}

export async function fastOpen(flow: Flow, cookie = cookieFor(flow)) {
  const request = fastOpenSyn(flow, cookie);
  const synAck = await ask(request);
  return { synAck, accepted: synAck.ack > request.seq + 1 };
}

export const hasData = (reply: Segment) => reply.data.length > 0;
export const socketOf = (flow: Flow) =>
  net.server.exec(["ss", "-tinaoH", `sport = ${flow.dport} and dport = ${flow.sport}`]);
