import type { FastOpenResult } from "../abi/counters.js";
import type { LinkHeader } from "../wire/link.js";
import type { Memory } from "../wire/memory.js";
import type { Acceptor } from "./stream/stream.js";

/** Where the engine builds its Ethernet frames, in place. */
export interface FrameSink {
  /** Holds the frame that `reserve` last gave. */
  readonly memory: Memory;
  /**
   * The offset of a frame with room for the MTU and a tagged link header, or -1: `transmit` then stops short. It will
   * leave by that interface, which may be any. Frames with the same `flowHash` take the same member of a bond.
   */
  reserve(interfaceIndex: number, flowHash: number): number;
  /** Sends the frame that `reserve` last gave. */
  commit(offset: number, length: number): void;
}

/** Offsets are from the start of the frame. */
export interface BurstShape {
  ipv4: boolean;
  tcpAt: number;
  dataAt: number;
  /** The data in each segment but the last. */
  segmentSize: number;
}

/** Takes frames of up to 64 KiB, cuts them into segments and finishes their checksums. */
export interface BurstSink {
  readonly memory: Memory;
  takes(link: LinkHeader): boolean;
  /** The offset of a frame, or -1: `transmit` then stops short. */
  reserve(): number;
  /** Sends that frame, after all that the FrameSink has. False if it sent nothing. */
  commit(interfaceIndex: number, length: number, shape: BurstShape): boolean;
}

export interface Flow {
  /** Writes the flow's FlowKey. */
  writeKey(view: DataView, offset: number): void;
}

/** A flow's way out, which the engine learns from the frames that arrive. */
export interface NextHop {
  readonly remoteAddress: string;
  readonly localAddress: string;
  readonly endpoints: { readonly localPort: number };
  readonly link: { interfaceIndex: number };
  setNextHop(mac: Uint8Array): void;
}

export interface HandshakeEvent {
  readonly listener: string;
  readonly local: string;
  readonly remote: string;
  readonly action: "fast_open" | "handshake" | "cookie_verified" | "tcpct_verified" | "accelerated_open" | "dropped";
  /** For "dropped", the name of the drop's counter. */
  readonly reason?: string;
  readonly fastOpen?: (typeof FastOpenResult.names)[number];
  readonly dataBytes: number;
}

/** Everything that the engine needs from the world. */
export interface EngineHost {
  readonly sink: FrameSink;
  readonly burstSink?: BurstSink;
  /**
   * XDP forwards only the flows that it is told of. The host tells it before the frames in the sink leave. Unless
   * `ackRange` is 0, the peer may be forged until it sends one of that many ACK numbers from `firstAck` on.
   */
  flowOpened(flow: Flow, firstAck: number, ackRange: number): void;
  flowClosed(flow: Flow): void;
  /** An application's call left work for `dispatch` or `transmit`. Called at most once between two `transmit`s. */
  wake(): void;
  /** A retransmission or probe went unanswered, so the next hop's MAC may have changed. */
  stalled(flow: NextHop): void;
  /** The engine has left memory to the garbage collector, after a burst. */
  shrank?(): void;
  /** Something an operator should hear of, such as a pause of Fast Open or a fault. The message is constant. */
  warn(fields: Record<string, string | number>, message: string): void;
}

export interface EngineOptions {
  /** 32 random bytes: the engine's only source of chance. */
  readonly seed: Uint8Array;
  /** Milliseconds, with a fraction, on a clock that never steps back. Engines that share `replayMemory` share it too. */
  readonly now: number;
  readonly mtu: number;
  /** Take a checksum that covers only the pseudo-header, as a virtual link's peer sends. */
  readonly partialChecksums: boolean;
  /** A view of the Ledger. */
  readonly ledger: Int32Array;
  /** From `createReplayMemory`; the workers of one agent share it. */
  readonly replayMemory: SharedArrayBuffer;
  /** COUNTER_COUNT cells that this engine alone writes. */
  readonly counters: Float64Array;
  readonly limits?: Partial<EngineLimits>;
}

export interface EngineLimits {
  /** For all send, receive and out-of-order data together. */
  readonly bufferBytes: number;
  /** Of every kind, TIME-WAIT included. */
  readonly flows: number;
  readonly halfOpen: number;
  /** Connections that their application has released. */
  readonly closing: number;
  readonly timeWait: number;
  /** The engines that share the ledger, and so each listener's `maxConnections`. */
  readonly workers: number;
}

export interface EngineListener {
  readonly slot: number;
  /** The `listen` value. */
  readonly name: string;
  readonly fastOpen: boolean;
  readonly maxPending: number;
  readonly maxPendingPerSource: number;
  readonly resetHoldMs: number;
  readonly earlyResponse: boolean;
  readonly synData: "deliver" | "safe-http";
  readonly maxConnections: number;
  /** How long sent data may stay unacknowledged, or the probes of a closed window unanswered. */
  readonly userTimeoutMs: number;
  /** Idle time before keep-alive probes; 0 for none. */
  readonly keepAliveMs: number;
  /** The largest MSS to offer or to send. */
  readonly mss?: number;
  readonly tcpct?: EngineTcpct;
  readonly accept: Acceptor;
}

export interface EngineTcpct {
  readonly inAlways: boolean;
  readonly timestampBits: 32 | 64 | 128;
  readonly synAckDataLimit: number;
  readonly maxTransactions: number;
}

export interface EngineUsage {
  readonly flows: number;
  readonly halfOpen: number;
  readonly closing: number;
  readonly timeWait: number;
  readonly bufferBytes: number;
  readonly timers: number;
}
