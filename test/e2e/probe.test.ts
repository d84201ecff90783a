import { beforeAll, describe, test } from "vitest";
import { option, parseTcp, tcpFrame } from "../kit/index.js";
import { addRules, FAMILIES, link, routeThrough, serve, sharedNetwork, Tap, TFOCTL } from "../support/index.js";

// Each port is a different kind of server or path, so the probes can run side by side.
const PORT = {
  works: 80,
  off: 81,
  fleet: 82,
  noData: 83,
  dropsOption: 84,
  dropsData: 85,
  reflects: 86,
  stalls: 87,
  silent: 88,
  closed: 89,
  records: 90,
  warmsUp: 91,
};
const network = sharedNetwork({ router: true });
const answer = (socket) => socket.once("data", () => socket.end("answer"));
const SYN = "tcp flags syn";
const HAS_DATA = "meta length > 110";
const recorded = new Set();

/** Answers every SYN with the SYN's own options, as a careless proxy does. */
function startReflector(): void {
  const tap = new Tap(network.server.port);
  const timer = setInterval(() => {
    for (const frame of tap.drain()) {
      if (frame.readUInt16BE(12) !== 0x0800 || frame[23] !== 6) continue;
      const syn = parseTcp(frame);
      if (syn.dport !== PORT.reflects || syn.flags !== "S") continue;
      const options = syn.options.map(({ kind, body }) =>
        kind === 8 ? option.timestamps(1, syn.timestamps.value) : option.raw(kind, body),
      );
      const route = {
        srcMac: syn.dstMac,
        dstMac: syn.srcMac,
        src: syn.dst,
        dst: syn.src,
        sport: syn.dport,
        dport: syn.sport,
      };
      tap.send(tcpFrame({ ...route, flags: "SA", seq: 1, ack: (syn.seq + 1) >>> 0, options }));
    }
  }, 5);
  network.lab.defer(() => clearInterval(timer));
}

/** A second Linux host with a key of its own, which gets every other pair of connections to the server's address. */
async function addSecondHost(): Promise<void> {
  const router = network.neighbour.host;
  const second = network.lab.addHost("second");
  const [gateway, port] = link(router, second, { subnet: 2 });
  routeThrough(port, gateway);
  second.ip(`address add ${network.server.address()}/32 dev lo`);
  second.setSysctls({ "net.ipv4.tcp_fastopen_key": "00000001-00000002-00000003-00000004" });
  await serve(second, { port: PORT.fleet, fastOpenQueue: 16 }, answer);
  router.ip("rule add fwmark 1 table 100", `route add default via ${port.address[4]} table 100`);
  const rules = `tcp dport ${PORT.fleet} ${SYN} numgen inc mod 4 >= 2 ct mark set 1; tcp dport ${PORT.fleet} meta mark set ct mark;`;
  addRules(router, `chain balance { type filter hook prerouting priority mangle; ${rules} }`);
}

beforeAll(async () => {
  const { server, neighbour } = network;
  for (const port of [PORT.works, PORT.fleet, PORT.noData, PORT.dropsOption, PORT.dropsData, PORT.stalls]) {
    await serve(server, { port, fastOpenQueue: 16 }, answer);
  }
  await serve(server, { port: PORT.off }, answer);
  const delays = [100, 100];
  await serve(server, { port: PORT.warmsUp, fastOpenQueue: 16 }, (socket) =>
    setTimeout(answer, delays.pop() ?? 0, socket),
  );
  await serve(server, { port: PORT.records, fastOpenQueue: 16 }, (socket) =>
    socket.on("data", (data) => recorded.add(data.toString("latin1"))).on("end", () => socket.end()),
  );
  addRules(
    server,
    `chain quiet { type filter hook input priority 0; tcp dport { ${PORT.reflects}, ${PORT.silent} } drop; }
    chain divert { type nat hook prerouting priority dstnat; tcp dport ${PORT.noData} ${HAS_DATA} redirect to :${PORT.off}; }`,
  );
  addRules(
    neighbour.host,
    `chain path { type filter hook forward priority 0;
      tcp dport ${PORT.dropsOption} tcp option fastopen exists drop;
      tcp dport ${PORT.dropsOption} tcp option 253 exists drop;
      tcp dport ${PORT.dropsData} ${SYN} ${HAS_DATA} drop;
      tcp dport ${PORT.stalls} ${SYN} ${HAS_DATA} ct mark set 2;
      tcp sport ${PORT.stalls} ct mark 2 tcp flags & syn == 0 drop; }`,
  );
  startReflector();
  await addSecondHost();
});

const probe = (port, flags = [], family = 4) =>
  network.client.run([...TFOCTL, "probe", network.server.endpoint(port, family), "--timeout", "1500ms", ...flags]);

describe.concurrent("tfoctl probe", () => {
  test.for([
    ["no_cookie", "off"],
    ["cookie_rejected", "fleet"],
    ["data_not_acknowledged", "noData"],
    ["option_dropped", "dropsOption"],
    ["data_dropped", "dropsData"],
    ["option_reflected", "reflects"],
    ["stalls", "stalls"],
    ["unreachable", "silent"],
    ["unreachable", "closed"],
    ["no_cookie", "works", "--tcpct"],
    ["option_dropped", "dropsOption", "--tcpct"],
    ["option_reflected", "reflects", "--tcpct"],
  ])("finds %s at the port that is %s", async ([verdict, kind, ...flags], { expect }) => {
    const { code, stdout, stderr } = await probe(PORT[kind], ["--json", ...flags]);
    expect([code, stderr]).toEqual([1, ""]);
    expect(JSON.parse(stdout), stdout).toMatchObject({ verdict, savedMs: 0 });
  });

  test.for(FAMILIES)("exits 0 where it works, over IPv%i", async (family, { expect }) => {
    const { code, stdout } = await probe(PORT.works, [], family);
    expect(stdout).toMatch(/data acknowledged +8 .*\nFast Open works with .*saved [\d.]+ ms/s);
    expect(code).toBe(0);
  });

  test("claims no more than a round trip from a server that is slow at first", async ({ expect }) => {
    const report = JSON.parse((await probe(PORT.warmsUp, ["--json"])).stdout);
    expect(report.verdict).toBe("works");
    expect(report.savedMs).toBeLessThanOrEqual(report.roundTripMs);
  });

  test("sends --data, and judges a server that never answers it", async ({ expect }) => {
    const { code } = await probe(PORT.records, ["--data", "PING\\xff\\r\\n"]);
    expect([code, [...recorded]]).toEqual([0, ["PING\xff\r\n"]]);
  });
});

test("it sends nothing to any other host or port", async ({ expect }) => {
  const { client, server } = network;
  const strays = addRules(
    client,
    `chain out { type filter hook output priority 0; ip daddr ${server.address()} tcp dport ${PORT.off} accept; meta l4proto != ipv6-icmp counter; }`,
  );
  expect((await probe(PORT.off)).stdout).toContain("the server offers no cookie");
  expect(strays.matched()).toBe(0);
});
