// holder PORT SOURCE COUNT: holds that many connections to an echo server. An order is a number of one-byte echoes.
import { startKernelConnection } from "../../../agent/linux/kernel-tcp.js";
import { recv, sendto } from "../../../agent/linux/libc.js";
import { blockUntilReadable } from "../../../agent/linux/packet-socket.js";
import { inetAddress } from "../../../agent/linux/socket.js";
import { addressBytes, subnetAddress } from "../../../cli/lab/addresses.js";
import { takeOrders } from "./orders.js";

const AT_ONCE = 50;
const FIRST_PORT = 20_000;
const PATIENCE_MS = 10_000;
const [port, source, count] = process.argv.slice(2).map(Number);
const remote = inetAddress(addressBytes(subnetAddress(4, 0, 1)), port);
const address = addressBytes(subnetAddress(4, 0, source));
const sockets: number[] = [];
const byte = Buffer.alloc(1);

function echoOn(batch: number[]): void {
  const deadline = performance.now() + PATIENCE_MS;
  for (const fd of batch) {
    // A send fails until the handshake is over.
    while (sendto(fd, byte.fill(fd), 1, 0, null, 0) !== 1) {
      if (performance.now() > deadline) throw new Error("A connection was not accepted.");
    }
  }
  for (const fd of batch) {
    blockUntilReadable([fd], PATIENCE_MS);
    if (recv(fd, byte, 1, 0) !== 1 || byte[0] !== (fd & 0xff)) throw new Error("An echo was wrong or missing.");
  }
}

// Each connection carries a byte before it rests, so that any buffer which the server keeps is counted.
while (sockets.length < count) {
  for (let index = 0; index < AT_ONCE; index++) {
    sockets.push(startKernelConnection({ local: inetAddress(address, FIRST_PORT + sockets.length), remote }).fd);
  }
  echoOn(sockets.slice(-AT_ONCE));
}

await takeOrders((echoes) => {
  for (let done = 0; done < Number(echoes); done += AT_ONCE)
    echoOn(sockets.slice(done % count, (done % count) + AT_ONCE));
  return true;
});
