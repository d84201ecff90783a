import { Verdict } from "../../abi/verdict.js";
import { now } from "../../base/clock.js";
import { messageOf } from "../../base/error.js";
import type { RingDriver } from "../../drivers/ring-driver.js";
import type { Proxies } from "../../proxy/proxy.js";
import { memoryOf } from "../../wire/memory.js";
import { Channel } from "./channel.js";
import { restoreEngine, saveEngine } from "./engine-state.js";
import { Gate } from "./gate.js";
import type { Graph } from "./graph.js";
import { abandonRelays, proxyApplication, upstreamSockets } from "./proxy-state.js";

// What one worker and its successor say to each other. Both threads block throughout, so no packet, timer or upstream
// can change the state on its way, and the packet's path needs no test for an upgrade.

type WorkerMessages = {
  state: { body: { graph: Graph; savedAt: number }; key: number };
  restored: { body: null };
  /** The old worker has stopped for good. These came meanwhile, each with XDP's verdict in front. */
  leftovers: { body: { packets: Uint8Array[]; layout: string } };
};

const VERDICT_LAYOUT = JSON.stringify(Verdict.at);

export interface Giving {
  readonly channel: number;
  readonly gate: SharedArrayBuffer;
  readonly workers: number;
  /** The first worker has this. It runs once every successor has its state, and past it there is no way back. */
  readonly commit?: () => void;
}

/** After a throw, the worker goes on as if nothing had happened. */
export function giveWorker(driver: RingDriver, proxies: Proxies, giving: Giving): void {
  const channel = new Channel<WorkerMessages>(giving.channel);
  const gate = new Gate(giving.gate, giving.workers);
  try {
    driver.flush();
    // The workers share their replay memory, so it stands still only once they all do.
    gate.meet();
    const graph = saveEngine(driver.engine, proxyApplication(proxies), giving.commit !== undefined);
    channel.send("state", { graph, savedAt: now() }, upstreamSockets(proxies));
    channel.receive("restored");
    gate.meet();
    if (giving.commit) {
      giving.commit();
      gate.commit();
    } else gate.awaitCommit();
  } catch (error) {
    gate.cancel();
    throw error;
  }
  try {
    channel.send("leftovers", { packets: driver.surrender(), layout: VERDICT_LAYOUT });
  } finally {
    abandonRelays(proxies);
  }
}

/** Returns once this worker serves. If that will not be, the process ends without touching a connection. */
export function takeWorker(driver: RingDriver, proxies: Proxies, fd: number): void {
  const channel = new Channel<WorkerMessages>(fd);
  const { engine } = driver;
  let leftovers: WorkerMessages["leftovers"]["body"];
  try {
    const { body, descriptors } = channel.receive("state");
    engine.advance(body.savedAt);
    restoreEngine(engine, proxyApplication(proxies, descriptors), body.graph);
    driver.publishFlows();
    channel.send("restored", null);
    leftovers = channel.receive("leftovers").body;
  } catch (error) {
    channel.fail(`it cannot read the state: ${messageOf(error)}`);
    // An orderly exit would reset connections that the old agent goes on with.
    process.kill(process.pid, "SIGKILL");
    return;
  }
  // No timer fires yet: the ACKs that would stop it may be among the leftovers.
  const { clock } = engine["core"];
  clock.set(Math.max(now(), clock.now));
  if (leftovers.layout === VERDICT_LAYOUT)
    for (const packet of leftovers.packets) driver.onPacket(memoryOf(packet), 0, packet.length);
  driver.endBatch();
  driver.flush();
}
