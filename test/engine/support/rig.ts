import type { EngineListener } from "../../../agent/tcp/host.js";
import { describeSegment, parseTcp, type Segment, withVerdict } from "../../kit/index.js";
import { Application } from "./application.js";
import { Front } from "./front.js";
import { LISTENER_DEFAULTS, Machine, type MachineOptions, OTHER_LISTENER } from "./machine.js";
import { Peer, type PeerOptions } from "./peer.js";

export interface RigOptions extends MachineOptions {
  listener?: Partial<EngineListener>;
  /** XDP answers SYNs itself, as under pressure. */
  stateless?: boolean;
  cookieless?: boolean;
  /** Sets up each accepted connection's application. */
  serve?: (application: Application) => void;
}

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;

/** One listener in virtual time, for scripts to talk to. Every frame that it sends is checked on the way out. */
export class Rig extends Machine {
  readonly front = new Front(this);
  readonly applications: Application[] = [];
  private readonly peers = new Map<string, Peer>();
  private peerCount = 0;

  constructor(private readonly options: RigOptions = {}) {
    super(options);
    this.front.stateless = options.stateless ?? false;
    this.front.cookieless = options.cookieless ?? false;
    this.listen(options.listener);
  }

  listen(settings: Partial<EngineListener> = {}): void {
    const listener = { ...LISTENER_DEFAULTS, accept: (stream) => this.accept(stream), ...settings };
    this.front.fastOpen = listener.fastOpen;
    this.front.tcpct = listener.tcpct;
    this.engine.setListeners([listener, { ...listener, ...OTHER_LISTENER }]);
  }

  accept(stream): Application {
    const application = Object.assign(new Application(), { stream });
    this.applications.push(application);
    const peer = this.peers.get(`${stream.remoteAddress} ${stream.remotePort}`);
    if (peer) peer.app = application;
    this.options.serve?.(application);
    return application;
  }

  /** A new peer takes over its address and port from any earlier one. */
  peer<Kind extends Peer = Peer>(options: PeerOptions = {}, kind = Peer as new (...all) => Kind): Kind {
    const peer = new kind(this, { port: 10_000 + (this.peerCount++ % 50_000), ...options });
    this.peers.set(`${peer.address} ${peer.port}`, peer);
    return peer;
  }

  /** Passes frames through the front, and then to the engine as one batch. */
  deliver(...frames: Buffer[]): void {
    const inputs: Buffer[] = [];
    for (const frame of frames) {
      const { verdict, reply } = this.front.decide(parseTcp(frame));
      if (verdict) inputs.push(withVerdict(verdict, frame));
      if (reply) this.route(parseTcp(reply), "front");
    }
    this.inject(...inputs);
  }

  /** Hands the engine frames that already have their verdicts. */
  inject(...inputs: Buffer[]): void {
    for (const frame of this.turn(inputs)) this.route(this.checked(frame), "engine");
    this.wait(0);
  }

  /** Runs the loop only when the engine asks for it, so that a missed `wake` or deadline shows. */
  wait(milliseconds: number, done = () => false): void {
    const until = this.now + milliseconds;
    for (let turnsAtOnce = 0; this.nextTurn <= until && !done(); turnsAtOnce++) {
      if (this.nextTurn > this.now) turnsAtOnce = 0;
      if (turnsAtOnce > 10_000) throw new Error("the engine spins without letting time pass");
      this.now = this.nextTurn;
      for (const frame of this.turn()) this.route(this.checked(frame), "engine");
    }
    if (done()) return;
    this.now = until;
  }

  /** What the engine still holds after every timeout has had its chance. */
  leftovers(): Record<string, number> {
    this.wait(30 * MINUTE);
    return this.held;
  }

  /** Lets go of the peers and applications so far. */
  forget(): void {
    this.peers.clear();
    this.applications.length = this.warnings.length = 0;
  }

  private checked(frame: Buffer): Segment {
    const segment = parseTcp(frame);
    const faults = [
      segment.checksum !== "right" && "a wrong TCP checksum",
      segment.ipChecksum !== "right" && "a wrong IP checksum",
      !segment.dontFragment && "no DF bit",
      segment.packet.length > this.mtu && "more bytes than the MTU",
      segment.ttl < 32 && "a short TTL",
      segment.urgent !== 0 && "an urgent pointer",
      new Set(segment.options.map(({ kind }) => kind)).size < segment.options.length && "an option twice",
    ].filter(Boolean);
    if (faults.length > 0) throw new Error(`sent ${faults.join(" and ")}: ${describeSegment(segment)}`);
    return segment;
  }

  private route(segment: Segment, from: "front" | "engine"): void {
    this.peers.get(`${segment.dst} ${segment.dport}`)?.hear(segment, from);
  }
}
