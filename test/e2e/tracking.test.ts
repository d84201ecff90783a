import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import {
  type Agent,
  ANSWER,
  dropAt,
  FAMILIES,
  ScriptedClients,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { serveUploads } from "./hosts/servers.js";
import { sysctls } from "./hosts/table.js";
import { listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// Connection tracking meets a stateless handshake at its ACK. The firewall must come to treat it as any other.

const net = sharedNetwork();
const ports = [8000, 8001, 8002, 8003, 8004];
let agent: Agent;

beforeAll(async () => {
  const toml = ports.map((port) => kernelListener(port, 'syn_cookies = "always"')).join("");
  agent = await startAgent(net.server, { toml });
});

async function serveBehind(rule: string, answer) {
  const port = ports.shift();
  onTestFinished(dropAt(net.server, "input", `tcp dport ${port} ${rule}`));
  await serveUploads(net.server, port, { backlog: 511, answer });
  await waitFor("the verdict", async () => {
    const listener = await listenerOf(agent, port);
    return listener.protected && !listener.verdictPending;
  });
  return port;
}

it("a client that waits for a greeting is served once a limit on connections has room for its ACK", async () => {
  const greetSoon = (client) => setTimeout(() => client.on("error", () => {}).end(ANSWER), 100);
  const port = await serveBehind("ct state new ct count over 2", greetSoon);
  const clients = Array.from({ length: 4 }, () => upload(net, { port, data: "", timeoutMs: 20_000 }));
  expect(await Promise.all(clients)).not.toContain(undefined);
  expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: 4, kernel: 0 });
});

it("a request is not new to the firewall for long", async () => {
  const answer = (client) => client.on("error", () => {}).once("data", () => client.end(ANSWER));
  const port = await serveBehind("ct state new tcp flags psh", answer);
  expect(await upload(net, { port, data: "GET /", timeoutMs: 20_000 })).toBeDefined();
});

describe("on the ports of a connection that was reset", () => {
  const stateOf = ({ sport, dport }, family: number) =>
    /^tcp +6 \d+ (\w+)/.exec(
      net.server.exec([
        "conntrack",
        "-L",
        "-f",
        `ipv${family}`,
        "-p",
        "tcp",
        "--sport",
        `${sport}`,
        "--dport",
        `${dport}`,
      ]),
    )?.[1];

  it.each([...FAMILIES.map((family) => [family, "PA", "ESTABLISHED"] as const), [4, "FA", "CLOSE_WAIT"] as const])(
    "an IPv%i connection that sent %s is tracked as %s, and so does not expire",
    async (family, flags, state) => {
      sysctls(net.server, { "net.netfilter.nf_conntrack_tcp_timeout_close": 100 });
      const accepted = [];
      const keepOpen = (client) => accepted.push(Object.assign(client, { allowHalfOpen: true }).on("error", () => {}));
      const port = await serveBehind("ct state invalid", keepOpen);
      const client = new ScriptedClients(net).create(family, port);
      await client.open();
      client.send({ flags: "PA", seq: 1, ack: 1, data: "x" });
      await client.next("an ACK", ({ ack }) => ack === 2);
      client.send({ flags: "R", seq: 2 });
      await waitFor("its end", () => stateOf(client.flow, family) === "CLOSE");

      await client.open();
      client.send({ flags, seq: 1, ack: 1, data: "y" });
      await waitFor("the state", () => stateOf(client.flow, family) === state);
      expect(accepted).toHaveLength(2);
    },
  );
});
