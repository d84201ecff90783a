import { parse } from "smol-toml";
import { beforeAll, expect, test } from "vitest";
import { answerRequest, makeRequests, serve, sharedNetwork, startAgent, TFOCTL } from "../support/index.js";
import { startNginxAs, startPythonAs } from "../support/other-users.js";

const net = sharedNetwork();
const PORT = { unknown: 22, nginx: 80, python: 443, oneAddress: 3000, local: 5432, elsewhere: 6000, own: 9000 };

beforeAll(async () => {
  const { server, neighbour } = net;
  server.setSysctls({ "net.ipv4.tcp_fastopen": 1, "net.ipv4.ip_unprivileged_port_start": 0 });
  server.ip(`route add default via ${neighbour.address[4]}`);
  server.ip("link add side type veth peer side-peer", "address add 198.18.9.1/24 dev side");
  await Promise.all([
    startNginxAs(server, 60001, PORT.nginx),
    startPythonAs(server, 60002, PORT.python),
    serve(server, { port: PORT.unknown }, answerRequest),
    serve(server, { port: PORT.oneAddress, address: server.address() }, answerRequest),
    serve(server, { port: PORT.local, address: "127.0.0.1" }, answerRequest),
    serve(server, { port: PORT.elsewhere, address: "198.18.9.1" }, answerRequest),
    serve(server, { port: PORT.own, fastOpenQueue: 16 }, answerRequest),
  ]);
});

/** The host's own configuration, if it has one, is hidden. */
const UNCONFIGURED = [
  "unshare",
  "-m",
  "sh",
  "-c",
  '[ ! -d /etc/tfoctl ] || mount -t tmpfs none /etc/tfoctl; exec "$@"',
  "-",
];
const doctor = (flags, wrapper = []) =>
  net.server.run([...UNCONFIGURED, ...wrapper, ...TFOCTL, "doctor", "--socket", `${net.lab.folder}/none`, ...flags]);
const said = ({ stdout }, wanted) =>
  JSON.parse(stdout).flatMap(({ check, level, summary }) => (check === wanted ? `${level}: ${summary}` : []));

test("with no configuration it lists the servers, and the file that it prints protects them", async () => {
  const { code, stdout } = await doctor([]);
  expect([code, ...stdout.match(/(?<=listening +)\S.*/g)]).toEqual([
    0,
    expect.stringMatching(/ on \[::\]:22 has Fast Open off\.$/),
    "nginx on 0.0.0.0:80, [::]:80 has Fast Open off.",
    "python3 on [::]:443 has Fast Open off.",
    expect.stringMatching(/ on 198.18.0.1:3000 has Fast Open off\.$/),
    expect.stringMatching(/ on 127.0.0.1:5432 .* Only this host can reach it/),
    expect.stringMatching(/ on 198.18.9.1:6000 .* is on side, which is not among the interfaces/),
    expect.stringMatching(/:9000 has asked for Fast Open, but the server bit is off/),
  ]);
  const [toml] = /^\[\[listener.*\n\n/ms.exec(stdout);
  expect(parse(toml)).toEqual({
    listener: [
      { listen: ":22" },
      { listen: ":80", fast_open: true, syn_data: "safe-http" },
      { listen: ":443", fast_open: true },
      { listen: ":3000" },
      { listen: ":9000", fast_open: true },
    ],
  });

  const agent = await startAgent(net.server, { toml, interfaces: [] });
  await makeRequests(net, { port: PORT.own, fastOpen: true, count: 1 });
  for (const port of [PORT.nginx, PORT.python, PORT.own, PORT.unknown]) {
    const fastOpened = port === PORT.unknown ? 0 : 1;
    expect(await makeRequests(net, { port, fastOpen: true, count: 1 })).toMatchObject({ answered: 1, fastOpened });
  }
  expect(said(await doctor(["--json"]), "listening")).toContain("ok: nginx on 0.0.0.0:80, [::]:80 has Fast Open.");
  await agent.stop();
});

test("without privileges it does not guess, and without a default route the file names the interface", async () => {
  net.server.ip("route delete default");
  const outcome = await doctor(["--json"], ["setpriv", "--bounding-set=-all"]);
  expect(said(outcome, "listening")[1]).toMatch(/user 60001 on .*:80 may have Fast Open, which takes root to see/);
  expect(parse(JSON.parse(outcome.stdout).at(-1).file).interface).toEqual(["eth0"]);
});

test("it names a server that an engine listener hides, and fails a listener on a loopback address", async () => {
  const upstreams = {
    // Hidden: a server on another port, or on the same port of another host, is another server.
    [`:${PORT.python}`]: `127.0.0.1:${PORT.nginx}`,
    [`:${PORT.own}`]: `198.18.0.2:${PORT.own}`,
    [`0.0.0.0:${PORT.oneAddress}`]: `127.0.0.1:${PORT.nginx}`,
    // Not hidden: the upstream itself, and sockets for other addresses.
    [`:${PORT.nginx}`]: `localhost:${PORT.nginx}`,
    [`[::]:${PORT.oneAddress}`]: `127.0.0.1:${PORT.nginx}`,
    [`:${PORT.local}`]: `127.0.0.1:${PORT.nginx}`,
    [`:${PORT.elsewhere}`]: `127.0.0.1:${PORT.nginx}`,
    [`127.0.0.1:${PORT.unknown}`]: `127.0.0.1:${PORT.nginx}`,
  };
  const tables = Object.entries(upstreams).map(([at, to]) => `[[listener]]\nlisten = "${at}"\nupstream = "${to}"\n`);
  const file = net.lab.writeFile(
    "hiding.toml",
    `interface = "eth0"\n${tables.join("")}[[listener]]\nlisten = "[::1]:22"`,
  );
  const outcome = await doctor(["--json", file]);
  expect(said(outcome, "hidden server")).toEqual([
    expect.stringMatching(/^warn: The engine listener :443 hides python3 on \[::\]:443, which is not its upstream/),
    expect.stringMatching(/^warn: The engine listener :9000 hides /),
    expect.stringMatching(/^warn: The engine listener 0.0.0.0:3000 hides .* on 198.18.0.1:3000,/),
  ]);
  expect(said(outcome, "address").filter((line) => !line.startsWith("ok"))).toEqual([
    expect.stringMatching(/^fail: 127.0.0.1:22 is a loopback address/),
    expect.stringMatching(/^fail: \[::1\]:22 is a loopback address/),
  ]);
  expect(said(outcome, "listening")).toEqual([]);
});
