import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { generateSecretFile } from "../../agent/control/keys/files.js";
import { hex, option } from "../kit/index.js";
import {
  type Agent,
  addRules,
  connect,
  curl,
  exchange,
  expectEcho,
  FAMILIES,
  type Family,
  GREETING,
  type Host,
  noise,
  REQUEST,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  startNginx,
  TFOCTL,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { listenerOf } from "./hosts/visits.js";
import { forgetCookies, kernelListener, STATEFUL_FIREWALL } from "./kernel-listener.js";

const net = sharedNetwork();
const [WEB, ECHO, UPSTREAM] = [8000, 8007, 9000];
const FILE = noise(24 << 20);
const ALWAYS = 'syn_cookies = "always"';
const KEY_SYSCTL = "net.ipv4.tcp_fastopen_key";
const engineListener = (port: number, upstream: number) =>
  `[[listener]]\nlisten = ":${port}"\nupstream = "127.0.0.1:${upstream}"\nfast_open = true\n`;

beforeAll(async () => {
  const listen = [`[::]:${WEB} ipv6only=off fastopen=256`, `127.0.0.1:${UPSTREAM}`];
  await startNginx(net.server, { listen, files: { file: FILE } });
  await serve(net.server, { port: ECHO }, (socket) => socket.pipe(socket));
});

async function start(toml: string, host: Host = net.server): Promise<Agent> {
  const agent = await startAgent(host, { toml });
  onTestFinished(async () => void (await agent.stop()));
  return agent;
}

async function reload(agent: Agent, toml: string): Promise<void> {
  agent.writeConfiguration(toml);
  expect(await agent.command("reload")).toMatchObject({ code: 0 });
}

/** Whether a request for "/" fast-opened. */
async function visit(port: number, family: Family = 4): Promise<boolean> {
  const { body, synDataAcked } = await curl(net.client, net.server, { port, family, fastOpen: true });
  expect(String(body)).toBe(GREETING);
  return synDataAcked;
}

/** By its id: a listing of all the machine's links fails while any process is in the midst of making one. */
async function linkExists(id: string): Promise<boolean> {
  const { code, stderr } = await net.server.run(["bpftool", "link", "show", "id", id]);
  if (code !== 0) expect(stderr).toContain("No such file or directory");
  return code === 0;
}

/** A download that moves only while `advance` runs. */
function download(family: Family) {
  const data = "GET /file HTTP/1.0\r\n\r\n";
  const socket = connect(net.client, net.server, { port: WEB, family, data, receiveBuffer: 64 << 10 });
  const chunks: Buffer[] = [];
  let [received, wanted] = [0, 0];
  socket.on("data", (chunk: Buffer) => {
    chunks.push(chunk);
    received += chunk.length;
    if (received >= wanted) socket.pause();
  });
  function allow(bytes: number): void {
    wanted = received + bytes;
    socket.resume();
  }
  return {
    advance() {
      allow(1 << 20);
      return waitFor("more of the download", () => received >= wanted);
    },
    async finish() {
      allow(Number.POSITIVE_INFINITY);
      await once(socket, "end");
      socket.destroy();
      return Buffer.concat(chunks).subarray(-FILE.length).equals(FILE);
    },
  };
}

it("downloads survive the agent's start, reload, SIGKILL and restart", async () => {
  const downloads = FAMILIES.map(download);
  const advance = () => Promise.all(downloads.map((each) => each.advance()));
  await advance();
  const first = await start(kernelListener(WEB, ALWAYS));
  downloads.push(...FAMILIES.map(download));
  await advance();
  expect(await first.metric("tfoctl_xdp_events_total", { event: "syn_cookie_verified" })).toBe(2);
  await reload(first, kernelListener(WEB) + kernelListener(ECHO));
  await advance();
  first.process.signal("SIGKILL");
  await first.process.exited;
  await advance();
  await start(kernelListener(WEB, ALWAYS));
  await advance();
  expect(await Promise.all(downloads.map((each) => each.finish()))).toEqual([true, true, true, true]);
});

it("both programs go when the agent is killed", async () => {
  const agent = await start(kernelListener(WEB, ALWAYS));
  // A running agent may close a descriptor between the listing and the read.
  await agent.process.freeze();
  const programs = readdirSync(`/proc/${agent.process.pid}/fdinfo`)
    .map((fd) => readFileSync(`/proc/${agent.process.pid}/fdinfo/${fd}`, "utf8"))
    .flatMap((info) => /link_type:\s+(\w+)\s+link_id:\s+(\d+)/.exec(info)?.slice(1).join(" ") ?? []);
  expect(programs.map((link) => link.split(" ")[0]).sort()).toEqual(["tcx", "xdp"]);
  const remaining = () => Promise.all(programs.map((link) => linkExists(link.split(" ")[1])));
  expect(await remaining()).toEqual([true, true]);
  agent.process.signal("SIGKILL");
  await waitFor("the links to go", async () => !(await remaining()).includes(true));
  await visit(WEB);
});

it("both modes share an interface, and a reload switches between them without breaking a connection", async () => {
  const agent = await start(kernelListener(ECHO, ALWAYS) + kernelListener(WEB) + engineListener(80, UPSTREAM));
  forgetCookies(net.client);
  expect([await visit(WEB), await visit(80), await visit(WEB)]).toEqual([false, true, true]);

  const open = (family: Family) => {
    const socket = connect(net.client, net.server, { port: ECHO, family, data: "x" });
    return once(socket, "data").then(() => socket.pause());
  };
  const sockets = await Promise.all(FAMILIES.map(open));
  await reload(agent, engineListener(ECHO, ECHO));
  sockets.push(...(await Promise.all(FAMILIES.map(open))));
  expect(await agent.metric("tfoctl_syns_total", { listener: `:${ECHO}`, answered_by: "engine" })).toBe(2);
  await Promise.all(sockets.splice(0, 1).map((socket) => expectEcho(socket, 1 << 20)));
  await reload(agent, kernelListener(ECHO, ALWAYS));
  sockets.push(...(await Promise.all(FAMILIES.map(open))));
  await Promise.all(sockets.map((socket) => expectEcho(socket, 1 << 20)));
  expect(await agent.metric("tfoctl_syns_total", { listener: `:${ECHO}`, answered_by: "engine" })).toBe(2);
});

it("a cookie works across a rotation, and is replaced by one that outlives the next", async () => {
  const agent = await start(kernelListener(WEB, ALWAYS));
  forgetCookies(net.client);
  for (const family of FAMILIES) expect(await visit(WEB, family)).toBe(false);
  for (let rotation = 0; rotation < 2; rotation++) {
    const before = net.server.sysctl(KEY_SYSCTL);
    expect(await agent.command("keys", "rotate")).toMatchObject({ code: 0 });
    expect(net.server.sysctl(KEY_SYSCTL).split(",")[1]).toBe(before.split(",")[0]);
    for (const family of FAMILIES) expect(await visit(WEB, family)).toBe(true);
  }
  expect(await agent.metric("tfoctl_fast_open_total", { result: "accepted_other_key" })).toBe(4);
});

it("a cookie works on an engine listener of another host with the same secret", async () => {
  const secretFile = `${net.lab.folder}/secret`;
  await generateSecretFile(secretFile);
  const keys = `[keys]\nsecret_file = "${secretFile}"\n`;
  const other = await testNetwork();
  await startNginx(other.server, { listen: [`127.0.0.1:${UPSTREAM}`] });
  await Promise.all([start(keys + kernelListener(WEB)), start(keys + engineListener(WEB, UPSTREAM), other.server)]);
  forgetCookies(net.client);

  // Both labs have the same addresses, so a scripted client can present the cookie that curl's kernel was given.
  const clients = new ScriptedClients(other);
  for (const family of FAMILIES) {
    await visit(WEB, family);
    const cached = net.client.ip(`tcp_metrics show ${net.server.address(family)}`);
    const client = clients.create(family, WEB, other.client.address(family));
    client.send({ flags: "S", options: [option.fastOpen(hex(/fo_cookie (\w+)/.exec(cached)[1]))], data: REQUEST });
    expect((await waitFor("the SYN-ACK", () => client.segments[0])).ack).toBe(1 + REQUEST.length);
  }
});

it("allow, deny and trace work", async () => {
  const agent = await start(
    kernelListener(WEB, `${ALWAYS}\nallow = ["198.18.0.0/15", "2001:db8::/32"]\ndeny = ["2001:db8::2"]`),
  );
  const trace = net.server.spawn([...TFOCTL, "trace", "--json", "--socket", agent.socket]);
  onTestFinished(async () => void (await trace.stop("SIGINT")));
  const request = { port: WEB, data: REQUEST };
  const denied = connect(net.client, net.server, { ...request, family: 6 });
  await waitFor("a traced handshake", async () => {
    await exchange(net.client, net.server, request);
    return ['"syn_cookie"', '"cookie_verified"', '"denied"'].every((word) => trace.stdout.includes(word));
  });
  expect(denied.info.connecting).toBe(true);
  denied.destroy();
  expect(await agent.metric("tfoctl_drops_total", { reason: "denied" })).toBeGreaterThan(0);
});

describe("behind a stateful firewall", () => {
  it("a client may reuse the ports of a flow that conntrack remembers from before the agent started", async () => {
    onTestFinished(addRules(net.server, STATEFUL_FIREWALL));
    const client = new ScriptedClients(net).create(4, WEB);
    await client.open();
    client.send({ flags: "FA", seq: 1, ack: 1 });
    await client.next("the server's FIN", ({ flags }) => flags.includes("F"));
    client.send({ flags: "A", seq: 2, ack: 2 });

    const agent = await start(kernelListener(WEB, ALWAYS));
    await client.open({ seq: 5_000_000 });
    client.send({ flags: "PA", seq: 5_000_001, ack: 1, data: REQUEST });
    await client.next("the answer", ({ text }) => text.includes(GREETING));
    expect((await listenerOf(agent, WEB)).syns).toMatchObject({ kernel: 1, xdp: 0 });
  });

  it("completes the entry of a connection that the last agent left new", async () => {
    onTestFinished(addRules(net.server, STATEFUL_FIREWALL));
    const client = new ScriptedClients(net).create(6, WEB);
    const { src, dst, sport } = client.flow;
    const conntrack = (verb: string) =>
      net.server.exec(`conntrack ${verb} -p tcp -s ${src} -d ${dst} --sport ${sport} --dport ${WEB}`.split(" "));
    await client.open();
    client.send({ flags: "A", seq: 1, ack: 1 });
    await waitFor("the connection", () => conntrack("-L").includes("ASSURED"));
    conntrack("-D");
    client.send({ flags: "A", seq: 1, ack: 1 });
    await waitFor("its pick-up", () => conntrack("-L").includes("UNREPLIED"));
    await start(kernelListener(WEB, ALWAYS));
    await waitFor("its completion", () => conntrack("-L").includes("ASSURED"));
  });
});
