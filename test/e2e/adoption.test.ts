import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { borrowDescriptor } from "../../agent/linux/borrow.js";
import { findHolders } from "../../agent/linux/holders.js";
import { getSocketOption } from "../../agent/linux/libc.js";
import { listeningSockets } from "../../agent/linux/listening.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { option } from "../kit/index.js";
import { listenerStatus, reloadWith, tell } from "../support/control.js";
import {
  type Agent,
  type AgentOptions,
  answerRequest,
  curl,
  exchange,
  FAMILIES,
  GREETING,
  type LabProcess,
  makeRequests,
  REQUEST,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  TFOCTL,
  waitFor,
} from "../support/index.js";
import { startNginxAs, startNodeAs, startPythonAs } from "../support/other-users.js";
import { kernelListener } from "./kernel-listener.js";

const net = sharedNetwork();
const [NGINX, NODE, PYTHON, LATE, OWN, STRANGER] = [8001, 8002, 8003, 8004, 8005, 8006];
const [TCP_FASTOPEN, FAST_OPEN_SYSCTL] = [23, "net.ipv4.tcp_fastopen"] as const;
let nginx: Awaited<ReturnType<typeof startNginxAs>>;
let node: LabProcess;

beforeAll(async () => {
  net.server.setSysctls({ [FAST_OPEN_SYSCTL]: 1 });
  [nginx, node] = await Promise.all([
    startNginxAs(net.server, 60001, NGINX),
    startNodeAs(net.server, 60002, NODE),
    startPythonAs(net.server, 60003, PYTHON),
    serve(net.server, { port: OWN, fastOpenQueue: 7 }, answerRequest),
    serve(net.server, { port: STRANGER }, answerRequest),
  ]);
});

/** What getsockopt(2) says of each socket on the port. */
async function queues(port: number): Promise<number[]> {
  const wanted = new Set(net.server.inside(() => listeningSockets([port])).map(({ inode }) => inode));
  const lengths = [];
  for await (const { inode, pid, fd } of findHolders(wanted)) {
    try {
      lengths.push(
        borrowDescriptor(pid, fd, (copy) => getSocketOption(copy, IPPROTO_TCP, TCP_FASTOPEN, Int32Array.of(0))[0]),
      );
      wanted.delete(inode);
    } catch (error) {
      // A worker that is leaving.
      if (!["ESRCH", "EBADF"].includes(error.code)) throw error;
    }
  }
  return lengths;
}

const untilQueues = (port: number, lengths: number[]) =>
  waitFor(`the queues ${lengths} on port ${port}`, async () => `${await queues(port)}` === `${lengths}`);

async function start(options: AgentOptions): Promise<Agent> {
  const agent = await startAgent(net.server, options);
  onTestFinished(async () => void (await agent.stop()));
  return agent;
}

async function doctor(agent: Agent): Promise<string> {
  const file = agent.socket.replace(/sock$/, "toml");
  const findings = JSON.parse((await net.server.run([...TFOCTL, "doctor", "--json", file])).stdout);
  return findings
    .flatMap(({ check, level, summary }) => (check === "fast_open" ? `${level}: ${summary}` : []))
    .join("\n");
}

const adopterOf = ({ process: { pid } }: Agent) => Number(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8"));

describe("with only --listen and --fast-open, on a host with stock sysctls", () => {
  let agent: Agent;
  beforeAll(async () => {
    const listens = [NGINX, NODE, PYTHON, LATE, OWN].flatMap((port) => ["--listen", `:${port}`]);
    agent = await startAgent(net.server, { flags: [...listens, "--fast-open"] });
  });

  test.each([
    ["nginx", NGINX],
    ["Node", NODE],
    ["Python", PYTHON],
  ])("a running %s gets Fast Open, and keeps it in a flood", async (_, port) => {
    for (const family of FAMILIES) {
      const visit = () => curl(net.client, net.server, { port, family, fastOpen: true });
      await visit();
      expect(await visit()).toMatchObject({ body: Buffer.from(GREETING), synDataAcked: true });
    }
    const flood = await startFlood(net, { kind: "syn", port, rate: 40_000, seconds: 60 });
    onTestFinished(async () => void (await flood.stop()));
    await waitFor("the flood", async () => (await agent.metric("tfoctl_syns_total", { listener: `:${port}` })) > 5000);
    const { answered, fastOpened } = await makeRequests(net, { port, fastOpen: true, count: 100 });
    expect(answered).toBe(100);
    expect(fastOpened).toBeGreaterThanOrEqual(99);
  });

  test("the server sees the client's address", () => {
    expect(new Set(node.stdout.match(/(?<=GET (::ffff:)?)[^:\s]\S{6,}/g))).toEqual(
      new Set(FAMILIES.map((family) => net.client.address(family))),
    );
  });

  test("every socket of the port is adopted, but no other port, and no queue of the server's own", async () => {
    expect(await Promise.all([NGINX, STRANGER, OWN].map(queues))).toEqual([[1024, 1024, 1024, 1024], [0], [7]]);
  });

  test("so is a server that starts later, restarts or adds workers", async () => {
    for (const user of [60004, 60005]) {
      const late = await startPythonAs(net.server, user, LATE);
      await untilQueues(LATE, [1024]);
      await late.stop();
    }
    nginx.setWorkers(3);
    await untilQueues(NGINX, Array(6).fill(1024));
  });

  test("status names each server, and says who turned Fast Open on", async () => {
    const { stdout } = await tell(agent, "status");
    expect(stdout).toContain(`:${NGINX} nginx: Fast Open turned on by tfoctl`);
    expect(stdout).toContain(`:${PYTHON} python3: Fast Open turned on by tfoctl`);
    expect(stdout).toContain(`:${LATE} none: Fast Open is off. Nobody listens there.`);
    expect((await listenerStatus(agent, OWN)).server).toMatchObject({ fastOpen: "own", sockets: 1 });
  });

  test("stopping undoes it all", async () => {
    expect((await agent.stop()).code).toBe(0);
    expect(await Promise.all([NGINX, NODE, PYTHON, OWN].map(queues))).toEqual([Array(6).fill(0), [0], [0], [7]]);
    expect(net.server.sysctl(FAST_OPEN_SYSCTL)).toBe("1");
  });
});

test("a reload moves the queue with max_pending, and lets go of a listener that is removed or may not adopt", async () => {
  const agent = await start({ toml: kernelListener(NODE, "max_pending = 64") + kernelListener(PYTHON) });
  const after = async (toml: string) => {
    expect(await reloadWith(agent, toml)).toMatchObject({ code: 0 });
    return [...(await queues(NODE)), ...(await queues(PYTHON))];
  };
  expect(await queues(NODE)).toEqual([64]);
  expect(await after(kernelListener(NODE, "max_pending = 200"))).toEqual([200, 0]);
  expect(await after(kernelListener(NODE, "adopt = false") + kernelListener(PYTHON))).toEqual([0, 1024]);
  expect((await tell(agent, "status")).stdout).toMatch(/:8002 \S+: Fast Open is off\. .* has adopt = false/);
  expect(await doctor(agent)).toMatch(/^warn: .*:8002 .* off\. .*adopt = false\.\nok: .*\(python3\).*tfoctl turned on/);
});

test("an adopted server gets a repeated SYN's data once, and an unsafe request only after the handshake", async () => {
  await start({ toml: kernelListener(NODE, 'syn_data = "safe-http"') });
  const clients = new ScriptedClients(net);
  const requests = (method: string, source: string) =>
    node.stdout.split("\n").filter((line) => line.startsWith(method) && line.endsWith(source));
  for (const family of FAMILIES) {
    const asker = clients.create(family, NODE);
    const { src } = asker.flow;
    const options = [option.fastOpen((await asker.open({ options: [option.fastOpen()] })).fastOpen)];

    const client = clients.create(family, NODE, src);
    expect((await client.open({ options, data: REQUEST })).ack).toBe(1 + REQUEST.length);
    await waitFor("the request", () => requests("GET", src).length);
    client.send({ flags: "R", seq: 1 + REQUEST.length });
    await waitFor("the kernel to forget it", () => !net.server.exec(["ss", "-Htan", "dport", `${client.flow.sport}`]));
    client.send({ flags: "S", options, data: REQUEST });
    await client.next("a normal SYN-ACK", ({ flags, ack }) => flags === "SA" && ack === 1);

    const [poster, data] = [clients.create(family, NODE, src), "POST / HTTP/1.0\r\n\r\n"];
    expect((await poster.open({ options, data })).ack).toBe(1);
    poster.send({ flags: "PA", seq: 1, ack: 1, data });
    await waitFor("the POST", () => requests("POST", src).length);
    expect(requests("GET", src)).toHaveLength(1);

    const visit = (data: string) => exchange(net.client, net.server, { port: NODE, family, fastOpen: true, data });
    await visit(REQUEST);
    expect(await visit(data)).toMatchObject({
      synDataAcked: false,
      response: expect.toSatisfy((bytes) => bytes.includes(GREETING)),
    });
    expect(await visit(REQUEST)).toMatchObject({ synDataAcked: true });
  }
});

test("a killed adopter is replaced, and a killed agent's adopter undoes the work of both", async () => {
  const agent = await start({ toml: kernelListener(NODE) });
  process.kill(adopterOf(agent), "SIGKILL");
  await agent.process.untilOutput(/lost the adopter/);
  await waitFor("a new adopter", async () => (await listenerStatus(agent, NODE)).server.fastOpen === "adopted");
  agent.process.kill();
  await untilQueues(NODE, [0]);
  net.server.setSysctls({ [FAST_OPEN_SYSCTL]: 1 });
});

test("an adopter that systemd starts takes its ports and lengths from its own file, not from the agent", async () => {
  const file = net.lab.writeFile("adopter.toml", kernelListener(NODE, "max_pending = 32"));
  const socket = `${net.lab.folder}/adopter.sock`;
  const adopter = [...TFOCTL, "adopter", "--config", file, "--journal", `${socket}.journal`];
  const activator = net.server.spawn(["systemd-socket-activate", "--accept", "--inetd", "-l", socket, ...adopter]);
  await activator.untilOutput(/Listening/);
  const agent = await start({
    toml: kernelListener(NODE) + kernelListener(PYTHON),
    env: { TFOCTL_ADOPTER_SOCKET: socket },
    wrapper: ["setpriv", "--bounding-set=-sys_ptrace"],
  });
  expect(await Promise.all([NODE, PYTHON].map(queues))).toEqual([[32], [0]]);
  expect((await listenerStatus(agent, PYTHON)).server.reason).toContain(`The adopter obeys only ${file}`);
  await agent.stop();
  expect(await queues(NODE)).toEqual([0]);
  await activator.stop();
});

test("without CAP_SYS_PTRACE the listener still shields, and says why Fast Open is off", async () => {
  const agent = await start({ toml: kernelListener(PYTHON), wrapper: ["setpriv", "--bounding-set=-sys_ptrace"] });
  const flood = await startFlood(net, { kind: "syn", port: PYTHON, rate: 10_000, seconds: 60 });
  onTestFinished(async () => void (await flood.stop()));
  await waitFor("pressure", () => agent.metric("tfoctl_under_pressure"));
  expect(await makeRequests(net, { port: PYTHON, fastOpen: true, count: 5 })).toMatchObject({
    answered: 5,
    fastOpened: 0,
  });
  for (const said of [agent.log, (await tell(agent, "status")).stdout, await doctor(agent)]) {
    expect(said).toMatch(/user 60003.* off\. tfoctl lacks CAP_SYS_PTRACE/);
  }
});
