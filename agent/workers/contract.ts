import type { Log } from "../base/log.js";
import type { UpstreamNews } from "../proxy/news.js";
import type { ProxyService } from "../proxy/service.js";
import type { EngineUsage } from "../tcp/host.js";
import type { Acceptor } from "../tcp/stream/stream.js";
import type { Wishes } from "../xdp/decision.js";
import type { Gauges } from "../xdp/gauges.js";
import type { AttachmentInheritance } from "../xdp/inheritance.js";
import type { InterfaceChoice } from "../xdp/interfaces.js";
import type { SeenFlow } from "../xdp/kernel-view.js";
import type { KeyRing, ListenerPlan } from "../xdp/plan.js";
import type { SlottedListener } from "../xdp/settings.js";
import type { SavedTcpctSecrets } from "../xdp/tcpct-secrets.js";

/** A function of this thread, so it needs `workers` to be 1. */
export interface HandlerService {
  readonly kind: "handler";
  readonly accept: Acceptor;
}

export interface ServedListener extends ListenerPlan {
  /** Absent for a kernel listener. */
  readonly service?: ProxyService | HandlerService;
}

export interface WorkerListener extends Omit<SlottedListener, "allow" | "deny" | "addresses"> {
  readonly service: ProxyService | HandlerService;
}

/** What the pool serves. It changes whole or not at all. */
export interface Plan {
  readonly listeners: readonly ServedListener[];
  readonly keys: KeyRing;
  /** Bit N: key N is of a later epoch than the issuing key, so its cookies are not replaced. */
  readonly newerKeys?: number;
}

/** What a pool takes from the agent that it replaces. */
export interface PoolInheritance {
  readonly attachment: AttachmentInheritance;
  /** Connections name their listeners by slot. */
  readonly slots: readonly (ServedListener & { readonly slot: number })[];
  readonly tcpct: SavedTcpctSecrets;
  readonly workers: number;
}

export interface PoolOptions extends Wishes {
  readonly inherited?: PoolInheritance;
  readonly interface: InterfaceChoice;
  readonly workers: number | "auto";
  /** The budget for connection buffers, over all workers. */
  readonly bufferBytes: number;
  readonly log: Log;
  /** Called just before XDP is told of these, and with the old ones if that fails. */
  onListeners?(listeners: readonly SlottedListener[]): void;
  /** Called before the agent sends a SYN cookie for a flow that conntrack may remember. */
  onReopening?(flow: SeenFlow): void;
  /** An interface gained or lost an address. */
  onAddressesChanged(): void;
  /** Nothing can be served any more, as when the last interface is deleted. The owner calls `close`. */
  onLost(error: Error): void;
}

/** A device that the XDP program runs on. */
export interface DeviceStatus {
  readonly name: string;
  readonly xdpMode: "native" | "generic";
  readonly programId: number;
  readonly linkUp: boolean;
  /** A member that its bond does not use now. */
  readonly standby: boolean;
  readonly queues: number;
  readonly zeroCopy: boolean;
}

export interface InterfaceStatus {
  readonly name: string;
  /** "generic" if any of its devices is. */
  readonly xdpMode: "native" | "generic";
  readonly linkUp: boolean;
  readonly mtu: number;
  /** A bond's members, or else the interface itself. */
  readonly devices: readonly DeviceStatus[];
}

export interface AttachmentStatus {
  /** The interfaces' names, joined by commas. */
  readonly interface: string;
  /** "generic" if any device is. */
  readonly xdpMode: "native" | "generic";
  /** On the first device. */
  readonly programId: number;
  /** Of any interface. */
  readonly linkUp: boolean;
  /** The smallest. */
  readonly mtu: number;
  /** Of all devices together. */
  readonly queues: number;
  /** 0 until there is an engine listener. */
  readonly workers: number;
  /** On every device. */
  readonly zeroCopy: boolean;
  readonly interfaces: readonly InterfaceStatus[];
  /** Devices that came after the start and would not take the program, each with the reason. */
  readonly unservedDevices: Readonly<Record<string, string>>;
}

export interface ListenerStatistics extends Gauges {
  readonly name: string;
  readonly mode: "engine" | "kernel";
  /** Removed from the configuration; its connections are finishing. */
  readonly retired: boolean;
  /** By AnsweredBy, FastOpenResult and XdpEvent; every name is there, zero or not. */
  readonly syns: Record<string, number>;
  readonly fastOpen: Record<string, number>;
  readonly events: Record<string, number>;
}

export interface Statistics {
  readonly listeners: readonly ListenerStatistics[];
  /** XDP's, the rings', the engines' and the proxy's, by reason. */
  readonly drops: Record<string, number>;
  readonly engineEvents: Record<string, number>;
  /** Frames that the kernel could not hand over, by ring: "rx" was full, or "fill" was empty. */
  readonly ringOverruns: Record<"rx" | "fill", number>;
  /** The latest that any worker has heard from each. */
  readonly upstreams: Record<string, UpstreamNews>;
  /** Summed over the workers. */
  readonly usage: EngineUsage;
  /** UMEM frames that wait to be sent or completed; 0 at rest. */
  readonly framesInFlight: number;
}

export interface TracedHandshake {
  /** Unix milliseconds. */
  readonly time: number;
  readonly by: "xdp" | "engine";
  readonly listener: string;
  readonly local: string;
  readonly remote: string;
  readonly action: string;
  readonly reason?: string;
  readonly fastOpen?: string;
}

export interface TracedFrame {
  /** Unix milliseconds, with a fraction. */
  readonly time: number;
  /** Its length on the wire; `bytes` may be shorter. */
  readonly length: number;
  readonly bytes: Uint8Array;
}

export interface TraceRequest {
  /** Report one handshake in this many. */
  readonly every: number;
  onHandshake(handshake: TracedHandshake): void;
  /** If given, gets the engine's frames in both directions, and those of the handshakes that XDP reports. */
  onFrame?(frame: TracedFrame): void;
}
