import { randomBytes } from "node:crypto";
import { expect } from "vitest";
import { connect, serve, startAgent } from "../support/index.js";

export const ECHO_PORT = 7;
export const ECHO_LISTENER = `[[listener]]\nlisten = ":${ECHO_PORT}"\nupstream = "127.0.0.1:7007"\nfast_open = true\n`;

export function serveEchoUpstream(server) {
  return serve(server, { address: "127.0.0.1", port: 7007 }, (socket) => socket.pipe(socket));
}

export function startEchoAgent(server, settings = "", listenerSettings = "") {
  return startAgent(server, { toml: `${settings}\n${ECHO_LISTENER}${listenerSettings}` });
}

/** Sends random bytes on an open connection, and checks that the same come back. */
export async function expectEcho(socket, length = 1000) {
  const sent = randomBytes(length);
  const chunks = [];
  let received = 0;
  await new Promise((resolve, reject) => {
    const onData = (chunk) => {
      chunks.push(chunk);
      received += chunk.length;
      if (received < length) return;
      socket.off("data", onData).off("error", reject);
      resolve(undefined);
    };
    socket.on("data", onData).once("error", reject).write(sent);
  });
  expect(Buffer.concat(chunks).equals(sent)).toBe(true);
}

export async function openEcho({ client, server }, options = {}) {
  const socket = connect(client, server, { port: ECHO_PORT, ...options });
  // A reset when the lab is torn down is no failure; `expectEcho` sees the ones that matter.
  socket.on("error", () => {});
  await expectEcho(socket);
  return socket;
}
