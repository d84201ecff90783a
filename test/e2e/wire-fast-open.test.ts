// Every test here runs against Linux too, so a wrong expectation cannot hide behind a matching mistake of ours.
import { describe, expect, test } from "vitest";
import { siphash } from "../../agent/base/siphash.js";
import { addressBytes, concat, hex, option } from "../kit/index.js";
import { exchange, FAMILIES, forgedAddress, type ScriptedClient, waitFor } from "../support/index.js";
import { BACKUP_KEY, BANNER, PENDING_LIMIT, PORTS, PRIMARY_KEY, wireServer } from "../support/wire-servers.js";

function cookieFor({ src, dst }: { src: string; dst: string }, key = PRIMARY_KEY): Buffer {
  const keyBytes = hex(key.replaceAll("-", "")).swap32();
  return Buffer.from(siphash(keyBytes, concat(addressBytes(src), addressBytes(dst)), 8));
}

/** What a client does when its SYN's data was not acknowledged. */
async function fallBack(client: ScriptedClient, data: string): Promise<void> {
  client.send({ flags: "PA", seq: 1, ack: 1, data });
  expect(await client.read(data.length)).toBe(data);
}

describe.each(["Linux", "tfoctl, native XDP", "tfoctl, generic XDP"] as const)("Fast Open on %s", (stack) => {
  const server = wireServer(stack);
  const timesRead = (text: string) => server.connections.flatMap((seen) => seen.text.split(text).slice(1)).length;

  describe.each(FAMILIES)("over IPv%i", (family) => {
    const newClient = (port = PORTS.echo) => server.clients.create(family, port);

    describe.each([
      ["kind 34", option.fastOpen, false],
      ["the experimental kind", option.fastOpenExperimental, true],
    ])("with %s", (_, fastOpen, fastOpenExperimental) => {
      test("a request gets the cookie in the same form", async () => {
        const client = newClient();
        const synAck = await client.open({ options: [fastOpen()] });
        expect(synAck).toMatchObject({ ack: 1, fastOpen: cookieFor(client.flow), fastOpenExperimental });
      });

      test("a valid cookie's data is answered before the last ACK", async () => {
        const client = newClient();
        const synAck = await client.open({ options: [fastOpen(cookieFor(client.flow))], data: "early" });
        expect([synAck.ack, synAck.fastOpen]).toEqual([6, undefined]);
        expect(await client.read(5)).toBe("early");
        client.send({ flags: "PA", seq: 6, ack: 6, data: " late" });
        expect(await client.read(10)).toBe("early late");
      });
    });

    test("the backup key's cookie is accepted, and the current one sent", async () => {
      const client = newClient();
      const synAck = await client.open({ options: [option.fastOpen(cookieFor(client.flow, BACKUP_KEY))], data: "old" });
      expect(synAck).toMatchObject({ ack: 4, fastOpen: cookieFor(client.flow) });
      expect(await client.read(3)).toBe("old");
    });

    test.each([
      ["was made for another address", (flow) => cookieFor({ ...flow, src: forgedAddress(family, 1) })],
      ["is cut short", (flow) => cookieFor(flow).subarray(0, 4)],
      ["has bytes added", (flow) => concat(cookieFor(flow), [0, 0])],
    ])("a cookie that %s gets a normal handshake and the right cookie", async (_, wrongCookie) => {
      const client = newClient();
      const synAck = await client.open({ options: [option.fastOpen(wrongCookie(client.flow))], data: "unproven" });
      expect(synAck).toMatchObject({ ack: 1, fastOpen: cookieFor(client.flow) });
      await fallBack(client, "proven");
      expect(timesRead("unproven")).toBe(0);
    });

    test.each([2, 5, 18])("a cookie of %i bytes counts as no option", async (length) => {
      const synAck = await newClient().open({ options: [option.fastOpen(Buffer.alloc(length, 7))], data: "unproven" });
      expect([synAck.ack, synAck.fastOpen]).toEqual([1, undefined]);
    });

    test.each([
      ["no option", []],
      ["a request for a cookie", [option.fastOpen()]],
    ])("data beside %s is not taken", async (_, options) => {
      const client = newClient();
      expect((await client.open({ options, data: "unproven" })).ack).toBe(1);
      await fallBack(client, "proven");
    });

    test("a listener without Fast Open gives no cookie and takes no data", async () => {
      const [asker, holder] = [newClient(PORTS.withoutFastOpen), newClient(PORTS.withoutFastOpen)];
      expect((await asker.open({ options: [option.fastOpen()] })).fastOpen).toBeUndefined();
      expect((await holder.open({ options: [option.fastOpen(cookieFor(holder.flow))], data: "unproven" })).ack).toBe(1);
      await fallBack(holder, "proven");
    });

    test("the same SYN three times is read once", async () => {
      const client = newClient();
      const data = `thrice over IPv${family}`;
      const syn = { flags: "S", options: [option.fastOpen(cookieFor(client.flow))], data };
      client.send(syn);
      client.send(syn);
      await client.read(data.length);
      client.send(syn);
      client.send({ flags: "PA", seq: 1 + data.length, ack: 1 + data.length, data: "." });
      expect(await client.read(data.length + 1)).toBe(`${data}.`);
      expect(timesRead(data)).toBe(1);
    });

    test("options that are not implemented are not echoed", async () => {
      const client = newClient();
      const [multipath, accurateEcn, experiment] = [
        option.raw(30, [1, 1]),
        option.raw(172),
        option.raw(254, [1, 2, 3, 4]),
      ];
      const options = [multipath, accurateEcn, experiment, option.fastOpen(cookieFor(client.flow))];
      const synAck = await client.open({ flags: "SECN", options, data: "new" });
      expect(synAck.ack).toBe(4);
      expect(["SA", "SAE"]).toContain(synAck.flags);
      expect(synAck.options.map(({ kind }) => kind)).toEqual([2]);
    });

    test("a cookie is found after 28 NOPs, and behind IPv4 options", async () => {
      const client = newClient();
      const options = [option.nop(28), option.fastOpenExperimental(cookieFor(client.flow))];
      expect((await client.open({ options, ipOptions: Buffer.alloc(40, 1), data: "far" })).ack).toBe(4);
      expect(await client.read(3)).toBe("far");
    });

    test.each([
      ["no option", () => []],
      ["a cookie", (flow) => [option.fastOpen(cookieFor(flow))]],
    ])("a client with %s and no data gets the server's greeting", async (_, optionsFor) => {
      const client = newClient(PORTS.banner);
      await client.open({ options: optionsFor(client.flow) });
      client.send({ flags: "A", seq: 1, ack: 1 });
      expect(await client.read(BANNER.length)).toBe(BANNER);
    });

    test("fast opens beyond the pending limit fall back and complete", async () => {
      const overLimit = async () =>
        server.agent?.metric("tfoctl_fast_open_total", { listener: `:${PORTS.limited}`, result: "over_limit" }) ??
        server.net.server.kernelCounter("TcpExtTCPFastOpenListenOverflow");
      const before = await overLimit();
      const clients = Array.from({ length: PENDING_LIMIT + 3 }, () => newClient(PORTS.limited));
      const acks: number[] = [];
      for (const client of clients) {
        acks.push((await client.open({ options: [option.fastOpen(cookieFor(client.flow))], data: "hi" })).ack);
      }
      expect(acks).toEqual([3, 3, 3, 3, 1, 1, 1]);
      for (const [index, client] of clients.entries()) {
        client.send({ flags: "PA", seq: acks[index], ack: 1, data: "hi!".slice(acks[index] - 1) });
        expect(await client.read(3)).toBe("hi!");
      }
      expect((await overLimit()) - before).toBe(3);
    });

    test("a reset of a pending fast open reaches the application", async () => {
      const client = newClient();
      const data = `abandoned over IPv${family}`;
      await client.open({ options: [option.fastOpen(cookieFor(client.flow))], data });
      await client.read(data.length);
      client.send({ flags: "R", seq: 1 + data.length });
      expect(await waitFor("the end", () => server.connections.find(({ text }) => text === data)?.end)).toBe("error");
    });

    test("the kernel's client fast-opens on its second connection", async () => {
      const { client, server: host } = server.net;
      const echo = () =>
        exchange(client, host, { port: PORTS.echo, family, data: "ping", fastOpen: true, halfClose: true });
      expect(await echo()).toMatchObject({ synDataAcked: false, response: Buffer.from("ping") });
      expect(await echo()).toMatchObject({
        synDataAcked: true,
        response: Buffer.from("ping"),
        sack: true,
        timestamps: true,
      });
    });
  });

  test("a repeated SYN-ACK carries no cookie", async () => {
    const client = server.clients.create(4, PORTS.echo);
    expect((await client.open({ options: [option.fastOpen()] })).fastOpen).toHaveLength(8);
    const again = await client.next("the second SYN-ACK");
    expect([again.flags, again.seq, again.fastOpen]).toEqual(["SA", 0, undefined]);
  });
});
