import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { TrackedEntries } from "../../agent/control/protection/tracked-entries.js";
import { UsedFlows } from "../../agent/control/protection/used-flows.js";
import { mappedAddress, option } from "../kit/index.js";
import { tell } from "../support/control.js";
import {
  type Agent,
  ANSWER,
  addRules,
  dropAt,
  FAMILIES,
  ScriptedClients,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { serveUploads } from "./hosts/servers.js";
import { listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// Connection tracking meets a stateless handshake at its ACK. The firewall must come to treat it as any other.

const net = sharedNetwork();
const ports = Array.from({ length: 20 }, (_, index) => 8000 + index);
const automatic = [8100, 8101];
let agent: Agent;
let clients: ScriptedClients;

const input = (body: string) => `chain input { type filter hook input priority filter; ${body}; }`;

function leaveEntry({ src, dst, sport, dport }, state: string): void {
  const tuple = `-p tcp -s ${src} -d ${dst} --sport ${sport} --dport ${dport}`;
  net.server.exec(`conntrack -I ${tuple} --state ${state} -u SEEN_REPLY -t 100`.split(" "));
}

beforeAll(async () => {
  clients = new ScriptedClients(net);
  net.server.setSysctls({ "net.netfilter.nf_conntrack_tcp_timeout_close": 100 });
  const toml = [
    ...ports.map((port) => kernelListener(port, 'syn_cookies = "always"')),
    ...automatic.map((port) => kernelListener(port)),
  ].join("");
  // So that the host tracks a connection from the start.
  addRules(net.server, input("ct state new counter"));
  leaveEntry({ src: net.client.address(), dst: net.server.address(), sport: 9, dport: 9 }, "CLOSE");
  agent = await startAgent(net.server, { toml });
});

async function serveWhenJudged(port: number, answer) {
  await serveUploads(net.server, port, { backlog: 511, answer });
  await waitFor("the verdict", async () => {
    const listener = await listenerOf(agent, port);
    return listener.protected && !listener.verdictPending;
  });
}

async function serveBehind(rule: string, answer) {
  const port = ports.shift();
  onTestFinished(dropAt(net.server, "input", `tcp dport ${port} ${rule}`));
  await serveWhenJudged(port, answer);
  return port;
}

it("a client that waits for a greeting is served once a limit on connections has room for its ACK", async () => {
  const greetSoon = (client) => setTimeout(() => client.on("error", () => {}).end(ANSWER), 100);
  const port = await serveBehind("ct state new ct count over 2", greetSoon);
  const clients = Array.from({ length: 4 }, () => upload(net, { port, data: "", timeoutMs: 20_000 }));
  expect(await Promise.all(clients)).not.toContain(undefined);
  expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: 4, kernel: 0 });
});

it.each([
  ["tcp flags syn", "firewall"],
  ["ct state new", undefined],
])("a cap on each source's connections holds where it matches `%s`", async (match, cause) => {
  const [port, accepted] = [ports.shift(), []];
  onTestFinished(dropAt(net.server, "input", `tcp dport ${port} ${match} meter cap { ip saddr ct count over 2 }`));
  await serveUploads(net.server, port, { answer: (client) => accepted.push(client.on("error", () => {})) });
  await waitFor("the verdict", async () => !(await listenerOf(agent, port)).verdictPending);
  for (let count = 1; count <= 6; count++) {
    const client = clients.create(4, port, "198.19.0.7");
    if (count <= 2) await client.open();
    else client.send({ flags: "S" });
    await sleep(30);
    if (client.segments.length > 0) client.send({ flags: "A", seq: 1, ack: 1 });
    await waitFor("the connection", () => accepted.length >= Math.min(count, 2));
  }
  await sleep(100);
  expect([accepted.length, (await listenerOf(agent, port)).whyUnprotected?.cause]).toEqual([2, cause]);
});

it("a request is not new to the firewall for long", async () => {
  const answer = (client) => client.on("error", () => {}).once("data", () => client.end(ANSWER));
  const port = await serveBehind("ct state new tcp flags psh", answer);
  expect(await upload(net, { port, data: "GET /", timeoutMs: 20_000 })).toBeDefined();
});

const stateOf = ({ src, sport, dport }) =>
  /^tcp +6 \d+ (\w+)/.exec(
    net.server.exec(`conntrack -L -p tcp -s ${src} --sport ${sport} --dport ${dport}`.split(" ")),
  )?.[1];

/** Serves behind the rules, and keeps each connection open. */
async function acceptBehind(rules: string, from = ports) {
  const [port, accepted] = [from.shift(), []];
  onTestFinished(addRules(net.server, rules.replaceAll("PORT", `tcp dport ${port}`)));
  await serveWhenJudged(port, (client) =>
    accepted.push(Object.assign(client, { allowHalfOpen: true }).on("error", () => {})),
  );
  return { port, accepted };
}

const ENDINGS = {
  "its client reset": ["CLOSE", (client) => client.send({ flags: "R", seq: 2 })],
  "its server reset": ["CLOSE", (_client, socket) => socket.resetAndDestroy()],
  "its client closed": [
    "TIME_WAIT",
    async (client, socket) => {
      client.send({ flags: "FA", seq: 2, ack: 1 });
      await once(socket.resume(), "end");
      socket.end();
      await client.next("the server's FIN", ({ flags }) => flags.includes("F"));
      client.send({ flags: "A", seq: 3, ack: 2 });
    },
  ],
} as const;

describe.each(FAMILIES)("over IPv%i, on the ports of a connection that", (family) => {
  async function visitOnce(ending: string) {
    const { port, accepted } = await acceptBehind(input("ct state established accept; PORT ct state invalid drop"));
    const [client, [state, end]] = [clients.create(family, port), ENDINGS[ending]];
    async function visit() {
      const before = accepted.length;
      await client.open();
      client.send({ flags: "PA", seq: 1, ack: 1, data: "x" });
      const socket = await waitFor("the connection", () => accepted[before]);
      await client.next("an ACK", ({ ack }) => ack === 2);
      await end(client, socket);
      // The agent removes the entry of a stateless handshake that seems to have come to nothing.
      await waitFor("its end", () => (stateOf(client.flow) ?? state) === state);
    }
    await visit();
    return { port, client, visit };
  }

  it.each(Object.keys(ENDINGS))("%s, a client is served at once", async (ending) => {
    const { port, visit } = await visitOnce(ending);
    await visit();
    await visit();
    expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: 1, kernel: 2 });
    expect(net.server.sysctl("net.netfilter.nf_conntrack_tcp_be_liberal")).toBe("0");
  });

  // After a server's reset, conntrack takes even a SYN for a part of the old connection.
  it.each(["its client reset", "its client closed"])(
    "%s, a ban holds behind the rule for established flows",
    async (ending) => {
      const { client } = await visitOnce(ending);
      const source = `${family === 4 ? "ip" : "ip6"} saddr ${client.flow.src}`;
      const ban = addRules(net.server, input(`ct state established accept; ${source} counter drop`));
      onTestFinished(ban);
      const heard = client.segments.length;
      client.send({ flags: "S" });
      await waitFor("the SYN's fate", () => ban.matched() > 0 || client.segments.length > heard);
      expect(client.segments.slice(heard).map(({ flags }) => flags)).toEqual([]);
    },
  );
});

const ZONE = `chain raw { type filter hook prerouting priority raw; PORT ct zone set 5; }
  chain back { type filter hook output priority raw; tcp sport 8100-8199 ct zone set 5; }\n`;

it.each([
  ["", ""],
  [", in a zone of conntrack's", ZONE],
])(
  "with no place in the queue%s, an aborted handshake's ports serve a client but not a banned one",
  async (_name, zone) => {
    const { port, accepted } = await acceptBehind(
      zone + input("ct state established accept; PORT ct state invalid drop"),
      automatic,
    );
    const [welcome, banned] = [clients.create(4, port), clients.create(4, port)];
    for (const client of [welcome, banned]) {
      await client.open();
      client.send({ flags: "R", seq: 1 });
      await waitFor("its end", () => stateOf(client.flow) === "CLOSE");
    }
    const ban = addRules(net.server, input(`ct state established accept; ip saddr ${banned.flow.src} counter drop`));
    onTestFinished(ban);
    // A small MSS takes the places that ordinary SYNs leave.
    await waitFor("a full queue", async () => {
      for (let sent = 0; sent < 50; sent++) clients.create(4, port).send({ flags: "S", options: [option.mss(400)] });
      return (await listenerOf(agent, port)).halfOpen >= 486;
    });
    const before = (await listenerOf(agent, port)).syns.kernel;
    for (const client of [banned, welcome]) {
      await client.open();
      expect(stateOf(client.flow)).toBeUndefined();
      client.send({ flags: "PA", seq: 1, ack: 1, data: "x" });
    }
    await waitFor("both ACKs' fate", () => ban.matched() > 0 && accepted.length > 0);
    expect(accepted.map(({ remotePort }) => remotePort)).toEqual([welcome.flow.sport]);
    expect((await listenerOf(agent, port)).syns.kernel).toBe(before);
  },
);

it("a listener that a reload adds on a port in use learns of the earlier flows too", () => {
  const view = { describeHost: vi.fn(), changeUse: vi.fn() };
  const flows = new UsedFlows(view as never, undefined, false);
  const [first, second] = ["198.18.0.9:9001", "198.18.0.1:9001"].map((name) => ({ name, port: 9001 }));
  net.server.inside(() => {
    flows.listen([first]);
    finish(flows.follow(() => {}));
    flows.listen([first, second]);
  });
  expect([first, second].map(({ name }) => flows.awaits(name))).toEqual([false, true]);
});

describe("an entry that XDP does not know of", () => {
  it("is removed where it keeps a handshake out, and the listener stays protected", async () => {
    const { port, accepted } = await acceptBehind(input("PORT ct state invalid drop"));
    // The last guard samples only one of a source's handshakes.
    const all = Array.from({ length: 3 }, () => clients.create(4, port, "198.19.0.9"));
    for (const client of all) {
      leaveEntry(client.flow, "SYN_SENT");
      await client.open();
    }
    for (const client of all) client.send({ flags: "PA", seq: 1, ack: 1, data: "x" });
    await waitFor("their removal", () => !all.some(({ flow }) => stateOf(flow)));
    for (const client of all) client.send({ flags: "PA", seq: 1, ack: 1, data: "x" });
    await waitFor("the connections", () => accepted.length === all.length);
    expect(agent.log).not.toMatch(new RegExp(`:${port}.*handshakes_fail`));
  });

  it.each([...FAMILIES.map((family) => [family, "PA", "ESTABLISHED"] as const), [4, "FA", "CLOSE_WAIT"] as const])(
    "where it does not, an IPv%i connection that sent %s is tracked as %s, and so does not expire",
    async (family, flags, state) => {
      const { port, accepted } = await acceptBehind(input("PORT ct state new counter"));
      const client = clients.create(family, port);
      leaveEntry(client.flow, "CLOSE");
      await client.open();
      client.send({ flags, seq: 1, ack: 1, data: "y" });
      await waitFor("the state", () => stateOf(client.flow) === state);
      expect(accepted).toHaveLength(1);
    },
  );
});

it("a new listener waits for the flows that conntrack has already", () => {
  const flow = { src: "198.19.0.77", dst: net.server.address(), sport: 5000, dport: 9000 };
  leaveEntry(flow, "TIME_WAIT");
  leaveEntry({ ...flow, sport: 5001 }, "SYN_RECV");
  const view = { describeHost: vi.fn(), changeUse: vi.fn() };
  const [flows, onRead] = [new UsedFlows(view as never, undefined, false), vi.fn()];
  net.server.inside(() => flows.listen([{ name: "web", port: flow.dport }]));
  expect(flows.awaits("web")).toBe(true);
  net.server.inside(() => finish(flows.follow(onRead)));
  expect([flows.awaits("web"), onRead.mock.calls.length]).toEqual([false, 1]);
  expect(view.changeUse.mock.calls).toMatchObject([[{ remotePort: 5000, localPort: 9000 }, "remember_closed"]]);
});

it("a connection that ends while its entry is completed leaves none open", () => {
  const flow = { src: "198.19.0.78", dst: net.server.address(), sport: 5000, dport: 9002 };
  leaveEntry(flow, "CLOSE");
  const probeLater = vi.fn().mockReturnValueOnce({ state: 1, socket: 0n }).mockReturnValue({ state: 10, socket: 1n });
  const [remote, local] = [flow.src, flow.dst].map(mappedAddress);
  const seen = { remote, local, remotePort: flow.sport, localPort: flow.dport, interfaceIndex: 0 };
  net.server.inside(() => new TrackedEntries({ probeLater } as never).complete(seen));
  expect(stateOf(flow)).toBeUndefined();
});

it("an upgrade keeps what XDP remembers", async () => {
  const { port, accepted } = await acceptBehind(input("PORT ct state invalid drop"));
  const client = clients.create(4, port);
  await client.open();
  client.send({ flags: "A", seq: 1, ack: 1 });
  const socket = await waitFor("the connection", () => accepted[0]);
  client.send({ flags: "R", seq: 1 });
  await waitFor("its end", () => socket.resume().destroyed);
  // So that the new agent cannot learn it from there.
  net.server.exec(["conntrack", "-F"]);
  leaveEntry({ ...client.flow, sport: 9 }, "CLOSE");
  expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
  await client.open({ seq: 9000 });
  expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: 1, kernel: 1 });
});
