// These run against Linux too, except where tfoctl promises more than Linux does.
import { describe, expect, test } from "vitest";
import { option } from "../kit/index.js";
import { FAMILIES, forgedAddress, waitFor } from "../support/index.js";
import { PORTS, wireServer } from "../support/wire-servers.js";

const MSS = 1300;
const WINDOW = 2 * MSS;
const MIXES = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => ({
  timestamps: !!(bits & 1),
  sack: !!(bits & 2),
  scale: !!(bits & 4),
}));

function synOptions({ timestamps, sack, scale }: (typeof MIXES)[number]): Buffer[] {
  const wanted = [timestamps && option.timestamps(1), sack && option.sackPermitted(), scale && option.windowScale(1)];
  return [option.mss(MSS), ...wanted.filter((each) => each !== false)];
}

describe.each([
  ["Linux", "stateful"],
  ["Linux", "stateless"],
  ["tfoctl, native XDP", "stateful"],
  ["tfoctl, native XDP", "stateless"],
  ["tfoctl, generic XDP", "stateless"],
] as const)("TCP on %s, with a %s handshake", (stack, handshake) => {
  const server = wireServer(stack, { stateless: handshake === "stateless" });
  const linuxCookies = stack === "Linux" && handshake === "stateless";

  describe.each(FAMILIES)("over IPv%i", (family) => {
    const newClient = () => server.clients.create(family, PORTS.echo);

    async function established() {
      const client = newClient();
      await client.open({ options: [option.mss(MSS)] });
      client.send({ flags: "PA", seq: 1, ack: 1, data: "a" });
      await client.read(1);
      return client;
    }

    test.each(MIXES)("uses just what was agreed: timestamps $timestamps, SACK $sack, scaling $scale", async (mix) => {
      const client = newClient();
      const synAck = await client.open({ options: synOptions(mix), window: WINDOW });
      const agreed = {
        timestamps: !!synAck.timestamps,
        sack: synAck.sackPermitted,
        scale: synAck.windowScale !== undefined,
      };
      // Linux keeps these options in the timestamp of its SYN cookie, so without one it offers none.
      expect(agreed).toEqual(linuxCookies && !mix.timestamps ? MIXES[0] : mix);

      const data = "0123456789".repeat(700);
      const sendPart = (from: number) =>
        client.send({
          flags: "PA",
          seq: 1 + from,
          ack: from ? 1001 : 1,
          window: WINDOW,
          data: data.slice(from, from + 1000),
        });
      sendPart(0);
      await client.next("the echo", ({ seq, data }) => seq + data.length === 1001);
      sendPart(2000);
      const duplicateAck = await client.next("the duplicate ACK", ({ data }) => data.length === 0);
      expect([duplicateAck.ack, duplicateAck.sack]).toEqual([1001, agreed.sack ? [[2001, 3001]] : undefined]);
      for (const from of [1000, 3000, 4000, 5000, 6000]) sendPart(from);
      const edge = 1000 + (agreed.scale ? WINDOW << 1 : WINDOW);
      await client.next("the last acknowledgment", ({ ack }) => ack === 1 + data.length);
      const { length: sent } = await client.read(edge - MSS + 1);
      expect(sent).toBeLessThanOrEqual(edge);

      client.send({ flags: "A", seq: 1 + data.length, ack: 1 + sent, window: 65535 });
      expect(await client.read(data.length)).toBe(data);
      const later = client.segments.filter(({ flags }) => !flags.includes("S"));
      expect(new Set(later.map(({ timestamps }) => !!timestamps))).toEqual(new Set([agreed.timestamps]));
      // Linux leaves larger segments for the link to cut.
      if (stack !== "Linux")
        for (const each of later) expect(each.data.length + each.optionBytes.length).toBeLessThanOrEqual(MSS);
    });

    test("a SYN of every length is answered, though its reply is longer", async () => {
      // A driver's buffer may end just after the frame.
      for (let padTo = 60; padTo <= 132; padTo += 2) {
        const client = newClient();
        expect((await client.open({ options: [option.fastOpen()], padTo })).ack).toBe(1);
        client.send({ flags: "R", seq: 1 });
      }
    });

    test("a client that half-closes gets its answer, then a FIN", async () => {
      const client = await established();
      client.send({ flags: "FPA", seq: 2, ack: 2, data: "bc" });
      const fin = await client.next("the FIN", ({ flags }) => flags.includes("F"));
      expect([client.text, fin.seq + fin.data.length, fin.ack]).toEqual(["abc", 4, 5]);
    });

    test("a FIN that overtakes data ends the stream only after that data", async () => {
      const client = await established();
      client.send({ flags: "FPA", seq: 4, ack: 2, data: "de" });
      client.send({ flags: "PA", seq: 2, ack: 2, data: "bc" });
      expect((await client.next("the FIN", ({ flags }) => flags.includes("F"))).ack).toBe(7);
      expect(client.text).toBe("abcde");
    });

    test("a corrupt segment is dropped", async () => {
      const client = await established();
      client.send({ flags: "PA", seq: 2, ack: 2, data: "X", checksum: "wrong" });
      client.send({ flags: "PA", seq: 2, ack: 2, data: "b" });
      expect(await client.read(2)).toBe("ab");
    });

    test("a guessed reset or SYN does not end a connection", async () => {
      const client = await established();
      client.send({ flags: "R", seq: 100 });
      client.send({ flags: "S", seq: 200 });
      client.send({ flags: "PA", seq: 2, ack: 2, data: "b" });
      expect(await client.read(2)).toBe("ab");
    });

    test("a SYN with FIN is dropped", async () => {
      const client = newClient();
      client.send({ flags: "SF" });
      await established();
      expect(client.segments).toEqual([]);
    });

    test("a segment of a connection that nobody holds gets a reset", async () => {
      const stray = { flags: "PA", seq: 1, ack: 123_456, data: "anyone?" };
      const stamped = newClient();
      stamped.send({ ...stray, options: [option.nop(2), option.timestamps(1, 2)] });
      expect(await stamped.next("the reset")).toMatchObject({ flags: "R", seq: 123_456 });

      // Without timestamps, one in 128 passes for a segment that overtook a SYN cookie's ACK.
      const bare = Array.from({ length: 5 }, newClient);
      for (const client of bare) client.send(stray);
      const replies = () => bare.flatMap(({ segments }) => segments);
      await waitFor("the resets", () => replies().length >= (handshake === "stateful" ? 5 : 2));
      for (const reply of replies()) expect(reply).toMatchObject({ flags: "R", seq: 123_456 });
    });

    // Linux's SYN cookie can mistake the second segment for the first.
    for (const first of linuxCookies ? [] : ["a", "ab", "abc"]) {
      test(`the stream is whole after the last ACK and a first segment of ${first.length} are lost`, async () => {
        const client = newClient();
        await client.open({ options: [option.mss(1460)] });
        const sendSecond = () => client.send({ flags: "PA", seq: 1 + first.length, ack: 1, data: "-second" });
        sendSecond();
        await established();
        expect(client.segments.filter(({ flags, data }) => flags.includes("R") || data.length > 0)).toEqual([]);
        client.send({ flags: "PA", seq: 1, ack: 1, data: first });
        await client.read(first.length);
        sendSecond();
        expect(await client.read(first.length + 7)).toBe(`${first}-second`);
      });
    }

    // Without a VLAN device Linux takes no tagged frames.
    for (const vlans of stack === "Linux" ? [] : [[7], [5, 7]]) {
      test(`replies keep the VLAN tags ${vlans}`, async () => {
        // The kernel takes the outer tag off before a packet socket sees it, and tcpdump puts it back.
        const tcpdump = server.net.client.spawn(["tcpdump", "-nelS", "--immediate-mode", "-Q", "in", "-i", "eth0"]);
        await tcpdump.untilOutput(/listening/);
        const client = newClient();
        await client.open({ vlans });
        client.send({ flags: "PA", seq: 1, ack: 1, data: "tagged", vlans });
        expect(await client.read(6)).toBe("tagged");
        const replies = () =>
          tcpdump.stdout.split("\n").filter((line) => line.includes(`${forgedAddress(family, client.flow.sport)}.`));
        await waitFor("tcpdump to show the data", () => replies().some((line) => line.includes("length 6")));
        for (const line of replies()) expect(line.match(/vlan \d+/g)).toEqual(vlans.map((id) => `vlan ${id}`));
        await tcpdump.stop();
      });
    }
  });
});
