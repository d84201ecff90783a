import { createCipheriv } from "node:crypto";
import type { Socket } from "node:net";

const STALL_MS = 60_000;

/** Bytes that never repeat, the same on every call. */
export function noise(length: number): Buffer {
  return createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** Reads until all of `expected` has come, and fails at the first wrong byte. Leaves the socket open. */
export function expectBytes(socket: Socket, expected: Buffer): Promise<void> {
  let received = 0;
  return new Promise((resolve, reject) => {
    const fail = (what: string) => reject(new Error(`${what} after ${received} of ${expected.length} bytes.`));
    socket.on("error", (error) => fail(error.message)).on("end", () => fail("The stream ended"));
    socket.setTimeout(STALL_MS, () => fail("The stream stalled"));
    socket.on("data", (chunk: Buffer) => {
      if (!chunk.equals(expected.subarray(received, received + chunk.length))) return fail("Wrong bytes came");
      received += chunk.length;
      if (received === expected.length) resolve();
    });
    socket.resume();
  });
}

/** Sends `length` bytes to an echo server, checks that they all come back, and closes. */
export async function expectEcho(socket: Socket, length: number): Promise<void> {
  const data = noise(length);
  socket.write(data);
  await expectBytes(socket, data).finally(() => socket.destroy());
}
