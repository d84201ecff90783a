// downloader PORT: fetches one file again and again on one connection, and checks every byte. An order is a time in ms.
import { connect } from "node:net";
import { subnetAddress } from "../../../cli/lab/addresses.js";
import { takeOrders } from "./orders.js";
import { DOWNLOAD_BYTES, PERIOD, pattern } from "./pattern.js";

const buffer = Buffer.alloc(256 << 10);
const expected = pattern(buffer.length + PERIOD);
/** Undefined until the header has ended. */
let position: number | undefined;
let header = "";
let onComplete = (): void => {};

function onBytes(length: number): boolean {
  let start = 0;
  if (position === undefined) {
    const seen = header.length;
    header += buffer.toString("latin1", 0, Math.min(length, 1024));
    if (!header.includes("\r\n\r\n")) return true;
    if (!header.startsWith("HTTP/1.1 200")) throw new Error(`The answer was ${header.slice(0, 40)}`);
    start = header.indexOf("\r\n\r\n") + 4 - seen;
    position = 0;
  }
  const phase = position % PERIOD;
  if (buffer.compare(expected, phase, phase + length - start, start, length) !== 0) {
    throw new Error(`Wrong bytes after offset ${position}.`);
  }
  position += length - start;
  if (position === DOWNLOAD_BYTES) onComplete();
  return true;
}

const socket = connect({
  host: subnetAddress(4, 0, 1),
  port: Number(process.argv[2]),
  noDelay: true,
  onread: { buffer, callback: onBytes },
});

function fetchOnce(): Promise<void> {
  [position, header] = [undefined, ""];
  socket.write("GET /files/download HTTP/1.1\r\nHost: lab\r\n\r\n");
  return new Promise((resolve) => {
    onComplete = resolve;
  });
}

await takeOrders(async (milliseconds) => {
  const started = performance.now();
  let bytes = 0;
  for (; performance.now() - started < Number(milliseconds); bytes += DOWNLOAD_BYTES) await fetchOnce();
  return { bytes, seconds: (performance.now() - started) / 1000 };
});
