import { randomBytes } from "node:crypto";
import { debuglog } from "node:util";
import { Ledger } from "../abi/ledger.js";
import { FlowKey, Verdict, VerdictKind } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import { requireCapabilities } from "../linux/capabilities.js";
import { hasErrorCode } from "../linux/libc.js";
import { narrowAddress, widenAddress } from "../linux/link.js";
import { PortReservation } from "../linux/port-reservation.js";
import { type PacketReceiver, RawPath, routeToServer, type ServerRoute } from "../linux/raw-path.js";
import { COUNTER_COUNT } from "../tcp/counters.js";
import { Engine } from "../tcp/engine.js";
import { createReplayMemory } from "../tcp/fast-open/replay-memory.js";
import type { EngineHost, Flow } from "../tcp/host.js";
import type { ClientStream, ConnectRequest, StreamHandler } from "../tcp/stream/stream.js";
import { isIpv4 } from "../wire/address.js";
import { ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6 } from "../wire/link.js";
import { memoryOf } from "../wire/memory.js";
import { IPV4_HEADER, IPV6_HEADER } from "../wire/segment.js";
import { EngineLoop } from "./engine-loop.js";

const MAX_MTU = 9000;
/** The kernel merges segments up to this size before a raw socket sees them. */
const MAX_PACKET_BYTES = IPV6_HEADER + 65535;
const PACKET_AT = Verdict.size + ETHERNET_HEADER;
/** Each flow holds a descriptor. */
const MAX_TIME_WAIT = 256;
const KEEP_ALIVE_MS = 3_600_000;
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

/** The kernel tries every arriving TCP packet on every raw socket, so the flows to one server share theirs. */
interface SharedPath {
  readonly key: string;
  readonly sockets: RawPath;
  users: number;
}

interface FlowSockets {
  readonly path: SharedPath;
  readonly reservation: PortReservation;
}

const flowId = (ipv4: boolean, localPort: number): number => localPort * 2 + Number(ipv4);

/** Runs the engine as a client over raw sockets. It needs no XDP, so it does not matter whether an agent runs. */
class Client {
  private readonly outgoing = memoryOf(new Uint8Array(MAX_MTU + 64));
  private readonly outgoingPacket = this.outgoing.bytes.subarray(ETHERNET_HEADER);
  /** An empty Verdict and Ethernet header, then the packet. */
  private readonly incoming = memoryOf(new Uint8Array(PACKET_AT + MAX_PACKET_BYTES));
  private readonly key = memoryOf(new Uint8Array(FlowKey.size));
  private readonly flows = new Map<number, FlowSockets>();
  private readonly paths = new Map<string, SharedPath>();
  private readonly inUse = new Set<ClientStream>();
  private readonly delivering = new Set<ClientStream>();
  /** The streams that keep the process alive, by way of a timer that does nothing else. */
  private readonly referenced = new Set<ClientStream>();
  private readonly keepAlive = setInterval(() => {}, KEEP_ALIVE_MS).unref();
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
    });
  }

  dial(request: DialRequest, handler: StreamHandler): Dialled {
    const route = routeToServer(narrowAddress(request.remoteAddress), request.remotePort);
    const ends = {
      localAddress: widenAddress(route.localAddress),
      remoteAddress: widenAddress(route.remoteAddress),
      localPort: this.openSockets(route),
    };
    this.loop.begin();
    const stream = this.engine.connect({ ...request, ...ends, mtu: route.mtu }, handler);
    this.inUse.add(stream);
    this.setReferenced(stream, true);
    return {
      stream,
      setReferenced: (referenced) => {
        if (this.inUse.has(stream)) this.setReferenced(stream, referenced);
      },
      finished: () => {
        this.inUse.delete(stream);
        this.delivering.add(stream);
        this.loop.wake();
      },
    };
  }

  /** Returns the local port. */
  private openSockets(route: ServerRoute): number {
    const key = `${route.localAddress} ${route.remoteAddress} ${route.remotePort}`;
    const path = this.paths.get(key) ?? { key, sockets: new RawPath(route, this.receiver), users: 0 };
    this.paths.set(key, path);
    path.users++;
    try {
      const reservation = new PortReservation(route.family);
      this.flows.set(flowId(route.localAddress.length === 4, reservation.port), { path, reservation });
      return reservation.port;
    } catch (error) {
      this.leave(path);
      throw error;
    }
  }

  private leave(path: SharedPath): void {
    if (--path.users > 0) return;
    path.sockets.close();
    this.paths.delete(path.key);
  }

  private setReferenced(stream: ClientStream, referenced: boolean): void {
    if (referenced) this.referenced.add(stream);
    else this.referenced.delete(stream);
    if (this.referenced.size > 0) this.keepAlive.ref();
    else this.keepAlive.unref();
  }

  private receive(length: number, protocol: "tcp" | "icmp"): void {
    const { bytes, view } = this.incoming;
    bytes[Verdict.at.kind] = protocol === "tcp" ? VerdictKind.code.segment : VerdictKind.code.icmp;
    view.setUint16(PACKET_AT - 2, bytes[PACKET_AT] >> 4 === 4 ? ETHERTYPE_IPV4 : ETHERTYPE_IPV6);
    this.loop.begin();
    this.engine.receive(this.incoming, 0, PACKET_AT + length);
  }

  /** The kernel's own connections to a server show on its path too. The engine's resets for those end here. */
  private send(length: number): void {
    const ipv4 = this.outgoingPacket[0] >> 4 === 4;
    const localPort = this.outgoing.view.getUint16(ETHERNET_HEADER + (ipv4 ? IPV4_HEADER : IPV6_HEADER));
    this.flows.get(flowId(ipv4, localPort))?.path.sockets.send(this.outgoingPacket, length);
  }

  private idOf(flow: Flow): number {
    flow.writeKey(this.key.view, 0);
    const ipv4 = isIpv4(this.key.bytes.subarray(FlowKey.at.localAddress));
    return flowId(ipv4, this.key.view.getUint16(FlowKey.at.localPort));
  }

  private tidy(): boolean {
    for (const id of this.ended.splice(0)) {
      const flow = this.flows.get(id);
      if (!flow) continue;
      this.flows.delete(id);
      flow.reservation.release();
      this.leave(flow.path);
    }
    for (const stream of this.delivering) {
      if (!DELIVERED_STATES.includes(stream.info().state)) continue;
      this.setReferenced(stream, false);
      this.delivering.delete(stream);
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
