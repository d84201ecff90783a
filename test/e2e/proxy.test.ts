import { once } from "node:events";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import {
  type Agent,
  connect,
  curl,
  exchange,
  FAMILIES,
  GREETING,
  serve,
  sharedNetwork,
  startAgent,
  startNginx,
} from "../support/index.js";

const network = sharedNetwork();
let agent: Agent;

beforeAll(async () => {
  const { server, lab } = network;
  const unix = `unix:${join(lab.folder, "nginx.sock")}`;
  await startNginx(server, {
    listen: ["127.0.0.1:8080 proxy_protocol", unix],
    server: `set_real_ip_from 127.0.0.1; real_ip_header proxy_protocol;
      location = /who { return 200 "$remote_addr $remote_port $proxy_protocol_server_addr $proxy_protocol_server_port"; }`,
  });
  await serve(server, { port: 8007 }, (socket) => socket.pipe(socket));
  await serve(server, { port: 8009 }, (socket) => socket.on("data", () => socket.resetAndDestroy()).write("half"));
  const listeners = [
    [81, "127.0.0.1:8080", "v1"],
    [82, "127.0.0.1:8080", "v2"],
    [83, unix, "off"],
    [7, "[::1]:8007", "v2"],
    [9, "127.0.0.1:8009", "off"],
  ].map(
    ([port, upstream, version]) =>
      `[[listener]]\nlisten = ":${port}"\nupstream = "${upstream}"\nproxy_protocol = "${version}"\nfast_open = true\n`,
  );
  agent = await startAgent(server, { toml: listeners.join("") });
});

describe.each(FAMILIES)("IPv%i", (family) => {
  test.each([
    ["v1", 81],
    ["v2", 82],
  ])("nginx reads the client's address from PROXY %s, fast-opened or not", async (_, port) => {
    const { client, server } = network;
    await curl(client, server, { port, family, fastOpen: true });
    for (const fastOpen of [false, true]) {
      const sourcePort = family * 5000 + port * 2 + Number(fastOpen);
      const flags = ["--local-port", `${sourcePort}`];
      const { body, synDataAcked } = await curl(client, server, { port, family, fastOpen, path: "/who", flags });
      expect(`${body}`).toBe(`${client.address(family)} ${sourcePort} ${server.address(family)} ${port}`);
      expect(synDataAcked).toBe(fastOpen);
    }
  });
});

test("PROXY v2 marks just the fast-opened connections", async () => {
  const echoed = async (fastOpen) => {
    const { response } = await exchange(network.client, network.server, {
      port: 7,
      data: "!",
      fastOpen,
      halfClose: true,
    });
    return response.toString("hex", 28);
  };
  await echoed(true);
  expect([await echoed(true), await echoed(false)]).toEqual(["e000013121", "21"]);
});

test("nginx answers through a Unix socket", async () => {
  expect(`${(await curl(network.client, network.server, { port: 83 })).body}`).toBe(GREETING);
});

test("an upstream's reset reaches the client as a reset", async () => {
  const socket = connect(network.client, network.server, { port: 9 });
  expect(`${await once(socket, "data")}`).toBe("half");
  socket.write("now");
  await expect(once(socket, "end")).rejects.toMatchObject({ code: "ECONNRESET" });
  expect(await agent.metric("tfoctl_drops_total", { reason: "upstream_reset" })).toBe(1);
});
