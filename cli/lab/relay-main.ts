// The delayed link: copies frames between two interfaces, each after a fixed time. It ends when its input closes.
import { writeSync } from "node:fs";
import { blockUntilReadable, PacketSocket } from "../../agent/linux/packet-socket.js";
import { assertInsideLab } from "./leftovers.js";

const STANDARD_INPUT = 0;
const MOST_FRAMES_HELD = 4096;
const IDLE_MS = 1000;
/** A sleeping core wakes late, so the last stretch is spent polling. */
const WAKE_EARLY_MS = 0.2;

interface HeldFrame {
  readonly due: number;
  readonly frame: Buffer;
  readonly exit: PacketSocket;
}

assertInsideLab();
const [delayMs, ...indexes] = process.argv.slice(2).map(Number);
const sides = indexes.map((index) => new PacketSocket(index, { keepOffloads: true }));
const watched = [STANDARD_INPUT, ...sides.map((side) => side.fd)];
const held: HeldFrame[] = [];
writeSync(1, "ready\n");

for (;;) {
  const [ownerGone, ...readable] = blockUntilReadable(
    watched,
    held[0] ? held[0].due - performance.now() - WAKE_EARLY_MS : IDLE_MS,
  );
  if (ownerGone) break;
  const now = performance.now();
  sides.forEach((side, index) => {
    const frame = readable[index] && side.receive();
    if (frame && held.length < MOST_FRAMES_HELD) held.push({ due: now + delayMs, frame, exit: sides[1 - index] });
  });
  for (; held.length > 0 && held[0].due <= now; held.shift()) held[0].exit.send(held[0].frame);
}
