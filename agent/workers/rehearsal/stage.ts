import { setImmediate } from "node:timers/promises";
import { FlowKey, FlowState } from "../../abi/verdict.js";
import type { Log } from "../../base/log.js";
import { NO_INTERFACE } from "../../drivers/next-hop.js";
import { type DriverOptions, RingDriver } from "../../drivers/ring-driver.js";
import { createMesh } from "../../drivers/worker-mesh.js";
import { BpfMap } from "../../linux/libbpf-map.js";
import { Proxies } from "../../proxy/proxy.js";
import { createReplayMemory } from "../../tcp/fast-open/replay-memory.js";
import { engineKinds } from "../../upgrade/state/engine-kinds.js";
import type { Kinds } from "../../upgrade/state/graph.js";
import { proxyApplication } from "../../upgrade/state/proxy-state.js";
import { withAcceptors } from "../acceptors.js";
import type { WorkerListener } from "../contract.js";
import { CLIENT_PORTS, Clients } from "./clients.js";
import { DEVICE_MTU, StandInDevice } from "./device.js";
import { StandInUpstream } from "./upstream.js";

const NO_MAP = -1;
const REPLAY_ENTRIES = 1 << 14;
/** A multiple of every page size. */
const SMALLEST_INBOX_BYTES = 1 << 16;

interface Part {
  close(): void;
}

function closeAll(parts: Part[]): void {
  for (const part of parts.splice(0)) part.close();
}

/** A worker's code with made-up clients before it. It shares no table, counter or socket with the real worker. */
export class Stage {
  private constructor(
    readonly clients: Clients,
    private readonly device: StandInDevice,
    private readonly upstream: StandInUpstream,
    private readonly kinds: Kinds,
    private readonly parts: Part[],
  ) {}

  static async build(real: DriverOptions, listener: WorkerListener, log: Log): Promise<Stage> {
    const parts: Part[] = [];
    try {
      const flows = BpfMap.createHash("tfoctl_stage", FlowKey.size, FlowState.size, 2 * CLIENT_PORTS);
      parts.push(flows);
      const upstream = new StandInUpstream();
      const proxies = new Proxies(log, {}, upstream);
      parts.push(proxies, upstream);
      const driver = new RingDriver(apartFrom(real, flows), log, SMALLEST_INBOX_BYTES);
      // It goes first, since it uses the others as it closes.
      parts.unshift(driver);
      const device = await StandInDevice.open(driver);
      parts.push(device.queue);

      driver.sink.use(new Map([[NO_INTERFACE, [device.queue]]]));
      driver.engine.setListeners(withAcceptors([openToAll(listener)], proxies));
      const { kinds, acceptorFor } = proxyApplication(proxies);
      const clients = new Clients(device, listener, real.partialChecksums);
      return new Stage(clients, device, upstream, { ...engineKinds(driver.engine, acceptorFor), ...kinds }, parts);
    } catch (error) {
      closeAll(parts);
      throw error;
    }
  }

  /** Begins so many connections, and takes each that is open one step on. */
  async turn(connections: number): Promise<void> {
    for (let left = Math.min(connections, this.upstream.room); left > 0; left--) this.clients.begin();
    this.device.deliver();
    await setImmediate();
    if (this.parts.length === 0) return;
    this.upstream.serve();
    this.device.collect(this.clients);
  }

  /** One object of each class that connections are made of. */
  specimens(): object[] {
    return Object.values(this.kinds).flatMap((kind) => ("blank" in kind ? kind.blank() : []));
  }

  close(): void {
    closeAll(this.parts);
  }
}

function apartFrom(real: DriverOptions, flows: BpfMap): DriverOptions {
  return {
    ...real,
    mtu: DEVICE_MTU,
    worker: 0,
    workers: 1,
    mesh: createMesh(1)[0],
    mapFds: { flows: flows.fd, sockets: NO_MAP, inboxes: NO_MAP, ledger: NO_MAP },
    replayMemory: createReplayMemory(REPLAY_ENTRIES),
  };
}

/** A client that is turned away would warm nothing. */
function openToAll(listener: WorkerListener): WorkerListener {
  const tcpct = listener.tcpct && { ...listener.tcpct, inAlways: false };
  return { ...listener, maxConnections: 2 * CLIENT_PORTS, tcpct, service: standInFor(listener.service) };
}

/** No made-up client may reach the application, and no name needs resolving. */
function standInFor(service: WorkerListener["service"]): WorkerListener["service"] {
  if (service.kind === "handler") {
    const accept = service.accept.understudy?.();
    if (!accept) throw new Error("the listener's handler has no understudy");
    return { kind: "handler", accept };
  }
  const { upstream } = service;
  return { ...service, upstream: upstream.kind === "tcp" ? { ...upstream, host: "127.0.0.1" } : upstream };
}
