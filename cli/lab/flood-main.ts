// The load generator. It ends at its limits, or when its input closes.
import { randomInt } from "node:crypto";
import { writeSync } from "node:fs";
import { blockUntilReadable, FrameBatch, PacketSocket } from "../../agent/linux/packet-socket.js";
import { forgedAddress, subnetAddress } from "./addresses.js";
import type { FloodOrder, FloodReport } from "./flood.js";
import { Forge, type ForgedFlow } from "./forge.js";
import { assertInsideLab } from "./leftovers.js";
import { waitFor } from "./wait.js";

const MOST_SECONDS = 600;
const MOST_FRAMES = 500_000_000;
const BATCH = 64;
const STANDARD_INPUT = [0];
const PACING_MS = 1;
const FIRST_PORT = 1024;
/** Frames take these ports in turn, so that one source repeats no flow by chance. Cookies are asked for above them. */
const PORT_COUNT = 64_000;

async function obtainCookie(order: FloodOrder, flow: ForgedFlow, source: number): Promise<number[]> {
  const socket = new PacketSocket(order.interfaceIndex);
  const forge = new Forge(flow, "cookie-request");
  const request = new FrameBatch(forge.template, 1);
  return waitFor("a Fast Open cookie", () => {
    forge.stamp(request.frames[0], source, randomInt(FIRST_PORT + PORT_COUNT, 65536), randomInt(2 ** 31));
    socket.sendBatch(request, 1);
    for (let reply = socket.receive(); reply; reply = socket.receive()) {
      const cookie = forge.cookieIn(reply, flow.source);
      if (cookie) return cookie;
    }
    return undefined;
  }).finally(() => socket.close());
}

function flood(order: FloodOrder, forge: Forge, source: number | undefined): FloodReport {
  const socket = new PacketSocket(order.interfaceIndex, { sendOnly: true });
  const batch = new FrameBatch(forge.template, BATCH);
  const limitMs = Math.min(order.seconds, MOST_SECONDS) * 1000;
  const count = Math.min(order.count ?? MOST_FRAMES, MOST_FRAMES);
  const started = performance.now();
  const portOffset = randomInt(PORT_COUNT);
  let random = randomInt(1, 2 ** 31);
  let [sent, elapsed, lastListened] = [0, 0, 0];
  for (; sent < count && elapsed < limitMs; elapsed = performance.now() - started) {
    const due = order.rate ? Math.ceil((elapsed * order.rate) / 1000) : count;
    const size = Math.min(Math.min(due, count) - sent, BATCH);
    for (let index = 0; index < size; index++) {
      random ^= random << 13; // xorshift32
      random ^= random >>> 17;
      random ^= random << 5;
      const port = order.sourcePort ?? FIRST_PORT + ((portOffset + sent + index) % PORT_COUNT);
      forge.stamp(batch.frames[index], source ?? random & 0xffff, port, random);
    }
    if (size > 0) sent += socket.sendBatch(batch, size);
    if (size === BATCH && elapsed - lastListened < 10) continue;
    lastListened = elapsed;
    if (blockUntilReadable(STANDARD_INPUT, size === BATCH ? 0 : PACING_MS)[0]) break;
  }
  return { sent, seconds: elapsed / 1000 };
}

assertInsideLab();
const order: FloodOrder = JSON.parse(process.argv[2]);
const family = order.family ?? 4;
const source = order.source ?? (order.kind === "valid-cookie" ? 1 : undefined);
const flow = { ...order, source: forgedAddress(family, source ?? 0), destination: subnetAddress(family, 0, 1) };
const cookie = order.kind === "valid-cookie" ? await obtainCookie(order, flow, source ?? 0) : undefined;
writeSync(1, "started\n");
writeSync(1, `${JSON.stringify(flood(order, new Forge(flow, order.kind, cookie), source))}\n`);
