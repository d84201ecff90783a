import type { Socket } from "node:net";
import { beforeAll } from "vitest";
import { type Agent, startAgent } from "../../cli/lab/agent.js";
import { serve } from "../../cli/lab/kernel-tcp.js";
import { ScriptedClients } from "./scripted-client.js";
import { sharedNetwork } from "./shared-network.js";

export const PRIMARY_KEY = "00112233-44556677-8899aabb-ccddeeff";
export const BACKUP_KEY = "0badcafe-11111111-22222222-33333333";
export const BANNER = "220 ready\r\n";
export const PENDING_LIMIT = 4;
export const PORTS = { echo: 80, withoutFastOpen: 81, limited: 82, banner: 83 };

export type Stack = "Linux" | "tfoctl, native XDP" | "tfoctl, generic XDP";

const UPSTREAM_OFFSET = 8000;
const QUEUES = { echo: 64, withoutFastOpen: 0, limited: PENDING_LIMIT, banner: 64 };

/** The same four services, on Linux's TCP or behind tfoctl, with the same keys. */
export function wireServer(stack: Stack, { stateless = false } = {}) {
  const net = sharedNetwork({ xdp: stack.includes("generic") ? "generic" : "native" });
  const fixture = {
    net,
    clients: undefined as unknown as ScriptedClients,
    agent: undefined as Agent | undefined,
    /** What the application has read on each connection, and how that ended. */
    connections: [] as { text: string; end?: "end" | "error" }[],
  };

  const echo = (socket: Socket): void => {
    const seen: (typeof fixture.connections)[number] = { text: "" };
    fixture.connections.push(seen);
    for (const end of ["end", "error"] as const) socket.on(end, () => Object.assign(seen, { end }));
    socket.on("data", (chunk) => Object.assign(seen, { text: seen.text + chunk })).pipe(socket);
  };

  beforeAll(async () => {
    const { server, lab } = net;
    const keys = `${PRIMARY_KEY},${BACKUP_KEY}`;
    let toml = `xdp_mode = "${/native|generic/.exec(stack)}"\nkeys.key_file = "${lab.writeFile("key", keys)}"\n`;
    for (const [name, port] of Object.entries(PORTS)) {
      const handle = name === "banner" ? (socket: Socket) => socket.write(BANNER) : echo;
      const queue = QUEUES[name];
      await serve(
        server,
        stack === "Linux" ? { port, fastOpenQueue: queue } : { port: port + UPSTREAM_OFFSET },
        handle,
      );
      toml += `[[listener]]
        listen = ":${port}"
        upstream = "127.0.0.1:${port + UPSTREAM_OFFSET}"
        fast_open = ${queue > 0}
        max_pending = ${queue || 1}
        syn_cookies = "${stateless ? "always" : "auto"}"\n`;
    }
    if (stack === "Linux")
      server.setSysctls({ "net.ipv4.tcp_fastopen_key": keys, "net.ipv4.tcp_syncookies": stateless ? 2 : 1 });
    else fixture.agent = await startAgent(server, { toml });
    fixture.clients = new ScriptedClients(net);
  });
  return fixture;
}
