import { randomBytes } from "node:crypto";
import { debuglog } from "node:util";
import { Ledger } from "../abi/ledger.js";
import { FlowKey, Verdict, VerdictKind } from "../abi/verdict.js";
import { hasErrorCode } from "../linux/libc.js";
import { narrowAddress, widenAddress } from "../linux/link.js";
import { type PacketReceiver, RawFlow } from "../linux/raw-flow.js";
import { COUNTER_COUNT } from "../tcp/counters.js";
import { Engine } from "../tcp/engine.js";
import type { EngineHost, Flow } from "../tcp/host.js";
import { createReplayMemory } from "../tcp/replay-memory.js";
import type { ClientStream, ConnectRequest, StreamHandler } from "../tcp/stream.js";
import { isIpv4 } from "../wire/address.js";
import { ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6 } from "../wire/link.js";
import { memoryOf } from "../wire/memory.js";
import { IPV4_HEADER, IPV6_HEADER } from "../wire/segment.js";
import { EngineLoop, now } from "./engine-loop.js";
import { requireCapabilities } from "./host-facts.js";

const MAX_MTU = 9000;
/** The kernel merges segments up to this size before a raw socket sees them. */
const MAX_PACKET_BYTES = IPV6_HEADER + 65535;
const PACKET_AT = Verdict.size + ETHERNET_HEADER;
/** The kernel tries every TCP packet of the host on every raw socket, so few are kept for flows that have ended. */
const MAX_TIME_WAIT = 64;
/** States in which the peer has acknowledged everything that we had to say. */
const DELIVERED_STATES = ["FIN-WAIT-2", "TIME-WAIT", "CLOSED"];

/** The application hears of each fault through its socket; NODE_DEBUG=tfoctl adds the engine's own account. */
const debug = debuglog("tfoctl");

export type DialRequest = Omit<ConnectRequest, "localAddress" | "localPort" | "mtu">;

export interface Dialled {
  readonly stream: ClientStream;
  /** Whether the connection keeps the process alive. It does at first. */
  setReferenced(referenced: boolean): void;
  /** The application is done with the stream. The process stays only until what was written has been delivered. */
  finished(): void;
}

const flowId = (ipv4: boolean, localPort: number): number => localPort * 2 + Number(ipv4);

/** Runs the engine as a client over raw sockets. It needs no XDP, so it does not matter whether an agent runs. */
class Client {
  private readonly outgoing = memoryOf(new Uint8Array(MAX_MTU + 64));
  private readonly outgoingPacket = this.outgoing.bytes.subarray(ETHERNET_HEADER);
  /** An empty Verdict and Ethernet header, then the packet. */
  private readonly incoming = memoryOf(new Uint8Array(PACKET_AT + MAX_PACKET_BYTES));
  private readonly key = memoryOf(new Uint8Array(FlowKey.size));
  private readonly flows = new Map<number, RawFlow>();
  private readonly inUse = new Set<ClientStream>();
  private readonly delivering = new Map<RawFlow, ClientStream>();
  /** Flows that the engine has closed, whose last segment may not have left yet. */
  private readonly ended: number[] = [];
  private readonly engine: Engine;
  private readonly loop: EngineLoop;

  private readonly host: EngineHost = {
    sink: { memory: this.outgoing, reserve: () => 0, commit: (_, length) => this.send(length - ETHERNET_HEADER) },
    flowOpened: () => {},
    flowClosed: (flow) => void this.ended.push(this.idOf(flow)),
    wake: () => this.loop.wake(),
    // The kernel looks after next hops.
    stalled: () => {},
    warn: (fields, message) => debug("%s %j", message, fields),
  };

  private readonly receiver: PacketReceiver = {
    buffer: this.incoming.bytes.subarray(PACKET_AT),
    onPacket: (length, protocol) => this.receive(length, protocol),
    onBatchEnd: () => this.loop.finish(),
  };

  constructor() {
    this.engine = new Engine(this.host, {
      seed: randomBytes(32),
      now: now(),
      mtu: MAX_MTU,
      // Local peers leave the checksum unfinished, and so does the merging of segments.
      partialChecksums: true,
      ledger: new Int32Array(Ledger.size / Int32Array.BYTES_PER_ELEMENT),
      replayMemory: createReplayMemory(0),
      counters: new Float64Array(COUNTER_COUNT),
      limits: { timeWait: MAX_TIME_WAIT },
    });
    this.loop = new EngineLoop(this.engine, () => this.tidy());
    // No kernel will close these connections for us.
    process.on("exit", () => {
      for (const stream of this.inUse) stream.abort();
      this.loop.flush();
      for (const flow of this.flows.values()) flow.close();
    });
  }

  dial(request: DialRequest, handler: StreamHandler): Dialled {
    const flow = new RawFlow(narrowAddress(request.remoteAddress), request.remotePort, this.receiver);
    const local = { localAddress: widenAddress(flow.localAddress), localPort: flow.localPort };
    let stream: ClientStream;
    try {
      this.loop.begin();
      stream = this.engine.connect({ ...request, ...local, mtu: Math.min(flow.mtu, MAX_MTU) }, handler);
    } catch (error) {
      flow.close();
      throw error;
    }
    this.flows.set(flowId(isIpv4(request.remoteAddress), flow.localPort), flow);
    this.inUse.add(stream);
    flow.setReferenced(true);
    this.loop.wake();
    return {
      stream,
      setReferenced: (referenced) => flow.setReferenced(referenced),
      finished: () => {
        this.inUse.delete(stream);
        this.delivering.set(flow, stream);
        this.loop.wake();
      },
    };
  }

  private receive(length: number, protocol: "tcp" | "icmp"): void {
    const { bytes, view } = this.incoming;
    bytes[Verdict.at.kind] = protocol === "tcp" ? VerdictKind.code.segment : VerdictKind.code.icmp;
    view.setUint16(PACKET_AT - 2, bytes[PACKET_AT] >> 4 === 4 ? ETHERTYPE_IPV4 : ETHERTYPE_IPV6);
    this.loop.begin();
    this.engine.receive(this.incoming, 0, PACKET_AT + length);
  }

  private send(length: number): void {
    const ipv4 = this.outgoingPacket[0] >> 4 === 4;
    const localPort = this.outgoing.view.getUint16(ETHERNET_HEADER + (ipv4 ? IPV4_HEADER : IPV6_HEADER));
    this.flows.get(flowId(ipv4, localPort))?.send(this.outgoingPacket, length);
  }

  private idOf(flow: Flow): number {
    flow.writeKey(this.key.view, 0);
    const ipv4 = isIpv4(this.key.bytes.subarray(FlowKey.at.localAddress));
    return flowId(ipv4, this.key.view.getUint16(FlowKey.at.localPort));
  }

  private tidy(): boolean {
    for (const id of this.ended.splice(0)) {
      this.flows.get(id)?.close();
      this.flows.delete(id);
    }
    for (const [flow, stream] of this.delivering) {
      if (!DELIVERED_STATES.includes(stream.info().state)) continue;
      flow.setReferenced(false);
      this.delivering.delete(flow);
    }
    return true;
  }
}

let client: Client | undefined;

/** Opens a connection. The SYN leaves in a microtask, with what has been written by then. */
export function dial(request: DialRequest, handler: StreamHandler): Dialled {
  client ??= new Client();
  try {
    return client.dial(request, handler);
  } catch (error) {
    // Older kernels let anyone put a filter on a TCP socket, so the second is asked for only after a refusal.
    if (hasErrorCode(error, "EPERM")) requireCapabilities(["CAP_NET_RAW", "CAP_NET_ADMIN"]);
    throw error;
  }
}
