import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { MAX_CLIENTS } from "../../agent/control/client-limit.js";
import { deriveKey, epochAt } from "../../agent/control/keys/derive.js";
import { formatKernelKey } from "../../agent/control/keys/kernel-format.js";
import { listenerStatus, listenerToml, reloadWith, tell } from "../support/control.js";
import {
  type Agent,
  answerRequest,
  connect,
  exchange,
  Metrics,
  makeRequests,
  REQUEST,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  TFOCTL,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, openEcho, serveEchoUpstream } from "./echo.js";

const SECRET = "7e57ab1e5ec2e7d1".repeat(4);
const configuration = (metricsPort) => `log_level = "debug"
  keys = { secret_file = "secret", rotate_every = "365d" }
  metrics = { listen = "127.0.0.1:${metricsPort}" }
  ${listenerToml(80, 8080)}${ECHO_LISTENER}${listenerToml(81, 8080, 'syn_cookies = "always"')}`;

const network = sharedNetwork();
let agent: Agent;

beforeAll(async () => {
  network.lab.writeFile("secret", SECRET);
  await serve(network.server, { port: 8080, address: "127.0.0.1" }, answerRequest);
  await serveEchoUpstream(network.server);
  agent = await startAgent(network.server, { toml: configuration(9413) });
  await makeRequests(network, { port: 80, fastOpen: true, count: 4 });
});

const scrape = (url, ...flags) =>
  network.server.run(["curl", "-qsi", "--noproxy", "*", ...flags, `http://127.0.0.1:${url}`]);
const spawnCommand = (...args) => network.server.spawn([...TFOCTL, ...args, "--socket", agent.socket]);

test("status shows the attachment, the keys and each listener", async () => {
  const { code, stdout } = await tell(agent, "status");
  expect(code).toBe(0);
  expect(stdout).toMatch(/^eth0: serving \(native XDP, 1 queue, 1 worker, up /);
  expect(stdout).toMatch(/^Keys +[\da-f]{12} from .*secret, rotates in /m);
  expect(stdout).toMatch(/^:80 +127\.0\.0\.1:8080 +calm +\d +4 +3 +0 +0$/m);
});

test("the metrics are the same by command, signal and HTTP, and promtool accepts them", async () => {
  agent.process.signal("SIGUSR2");
  await agent.process.untilOutput(/^process_start_time_seconds \d+\n/m);
  const [head, body] = (await scrape("9413/metrics")).stdout.split("\r\n\r\n");
  expect(head).toMatch(/200 OK.*text\/plain; version=0\.0\.4/s);
  const texts = [(await tell(agent, "metrics")).stdout, agent.process.stdout, body];
  const series = (text) => text.replace(/ [\d.e+]+$/gm, "");
  for (const text of texts) {
    expect(spawnSync("promtool", ["check", "metrics"], { input: text, encoding: "utf8" })).toMatchObject({
      status: 0,
      stderr: "",
    });
    expect(series(text)).toBe(series(body));
    const metrics = new Metrics(text);
    expect(metrics.sum("tfoctl_syns_total", { listener: ":80", answered_by: "engine" })).toBe(4);
    expect(metrics.sum("tfoctl_fast_open_total", { listener: ":80", result: "accepted" })).toBe(3);
    expect(metrics.sum("tfoctl_reloads_total", { result: "failed" })).toBe(0);
    expect(metrics.sum("tfoctl_ring_overruns_total")).toBe(0);
  }
});

test("the manual explains every label value", async () => {
  const page = ["counters", "metrics"].map((name) => readFileSync(`docs/${name}.md`, "utf8")).join();
  const samples = JSON.parse((await tell(agent, "metrics", "--json")).stdout).flatMap((metric) => metric.samples);
  const values = samples.flatMap(({ labels }) =>
    ["reason", "result", "event", "answered_by", "ring"].flatMap((name) => labels[name] ?? []),
  );
  expect(values.length).toBeGreaterThan(50);
  expect(values.filter((value) => !page.includes(`\`${value}\``))).toEqual([]);
});

test("the metrics server serves nothing else, outlasts ten times too many clients, and moves on a reload", async () => {
  expect((await scrape("9413/")).stdout).toContain("404");
  expect((await scrape("9413/metrics", "-X", "POST")).stdout).toContain("405");
  expect((await scrape("9413/metrics", "-H", `Padding: ${"x".repeat(9000)}`)).stdout).toBe("");
  for (let count = 0; count < 10 * MAX_CLIENTS; count++) {
    const loopback = { address: () => "127.0.0.1" };
    await connect(network.server, loopback, { port: 9413 })
      .on("error", () => {})
      .handshake();
  }
  const metrics = new Metrics((await scrape("9413/metrics")).stdout);
  expect(metrics.sum("tfoctl_clients_refused_total", { reason: "too_many" })).toBe(9 * MAX_CLIENTS + 1);
  expect(metrics.sum("tfoctl_clients_refused_total", { server: "metrics", reason: "bad_request" })).toBe(1);
  await reloadWith(agent, configuration(9414));
  expect([(await scrape("9413/metrics")).code, (await scrape("9414/metrics")).code]).toEqual([7, 0]);
});

test("conns lists a connection with its state and TCP details", async () => {
  const socket = await openEcho(network);
  const peer = `198.18.0.2:${socket.localPort}`;
  expect((await tell(agent, "conns")).stdout).toMatch(
    new RegExp(
      `^ESTABLISHED +0 +\\d+ +198.18.0.1:7 +${peer} +plain .*\\n +ts sack wscale cubic rto:\\d+ .* bytes_received:1000 `,
      "m",
    ),
  );
  expect(JSON.parse((await tell(agent, "conns", "--json")).stdout)).toContainEqual(
    expect.objectContaining({ remote: peer }),
  );
  expect((await tell(agent, "conns", "--limit", "1")).stderr).toContain("stops at --limit 1");
  socket.end();
});

test("trace gives each handshake's verdict, and tcpdump reads its capture", async () => {
  const file = join(network.lab.folder, "capture.pcap");
  const trace = spawnCommand("trace", "--pcap", file);
  await trace.untilOutput(/Tracing/);
  await tell(agent, "status");
  await exchange(network.client, network.server, { port: 80, data: REQUEST, fastOpen: true });
  await exchange(network.client, network.server, { port: 81, family: 6, data: REQUEST });
  await trace.untilOutput(/cookie_verified/);
  const { code, stdout } = await trace.stop("SIGINT");
  expect(code).toBe(0);
  expect(stdout).toMatch(/198\.18\.0\.2:\d+ > 198\.18\.0\.1:80 engine: fast_open fast_open=accepted\n/);
  expect(stdout).toMatch(/\[2001:db8::2\]:\d+ > \[2001:db8::1\]:81 xdp: syn_cookie reason=always\n/);
  expect(statSync(file).mode & 0o777).toBe(0o600);
  const read = execFileSync("tcpdump", ["-nr", "-"], { input: readFileSync(file), encoding: "utf8", stdio: "pipe" });
  expect(read).toMatch(/> 198\.18\.0\.1\.80: Flags \[S\].*tfo +cookie [\da-f]{16}.*length 18: HTTP: GET/);
  expect(read).toMatch(/198\.18\.0\.1\.80 > .*HTTP\/1\.1 200 OK/);
  expect(read).toMatch(/2001:db8::1\.81 > .*Flags \[S\.\]/);
});

test("during a flood, top shows the rates and the state, and trace takes a sample", async () => {
  const flood = await startFlood(network, { kind: "wrong-cookie", port: 80, rate: 10_000, seconds: 60 });
  await waitFor("pressure", async () => (await listenerStatus(agent, 80)).underPressure);
  const top = await tell(agent, "top", "--count", "1", "--interval", "0.3");
  const before = (await listenerStatus(agent, 80)).syns.xdp;
  const trace = await tell(agent, "trace", "--json", "--sample", "100", "--count", "30");
  const seen = (await listenerStatus(agent, 80)).syns.xdp - before;
  await flood.stop();
  expect(top.stdout).toMatch(/^:80 +[\d.]+k? +[\d.]+k? +0 +- +[1-9][\d.]*k? +0\/1024 +\d+ +FLOOD$/m);
  const handshakes = trace.stdout.trim().split("\n").map(JSON.parse);
  expect(handshakes).toHaveLength(30);
  expect(handshakes).toContainEqual(
    expect.objectContaining({ by: "xdp", action: "syn_cookie", fastOpen: "invalid_cookie" }),
  );
  expect(seen).toBeGreaterThan(1000);
});

test("another user cannot use the control socket", async () => {
  const script = `require("net").connect(process.argv[1]).on("error", (error) => console.log(error.code))`;
  const nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
  expect((await network.server.run([...nobody, process.execPath, "-e", script, agent.socket])).stdout).toBe("EACCES\n");
});

test("no log, metric or report shows a secret or a key", async () => {
  const commands = [["status"], ["metrics"], ["keys", "show"], ["conns"], ["reload"], ["keys", "rotate"]];
  const outcomes = await Promise.all(
    commands.flatMap((args) => [tell(agent, ...args), tell(agent, ...args, "--json")]),
  );
  const shown = [agent.log, ...outcomes.map(({ stdout, stderr }) => stdout + stderr)].join("\n");
  const secret = Buffer.from(SECRET, "hex");
  const keys = [-1, 0, 1].map((step) => Buffer.from(deriveKey(secret, epochAt(Date.now(), 365 * 86_400_000) + step)));
  const spellings = [secret, ...keys].flatMap((bytes) => [
    bytes.toString("hex"),
    bytes.toString("base64"),
    bytes.join(),
  ]);
  for (const spelling of [...spellings, ...keys.map(formatKernelKey)]) {
    expect(shown.replace(/\s/g, "")).not.toContain(spelling.slice(0, 12));
  }
  expect(shown).toContain("fingerprint");
});
