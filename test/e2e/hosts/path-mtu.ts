import { icmpFrame, ipPacket } from "../../kit/index.js";
import { type Network, Tap, waitFor } from "../../support/index.js";

/** Tells the server, as a router would, that its echo reply to `client` was too big. */
export async function teachPathMtu({ server, neighbour }: Network, client: string, mtu: number): Promise<void> {
  const [family, protocol, echoReply] = client.includes(":") ? [6, 58, 129] : [4, 1, 0];
  const quote = ipPacket({ src: server.address(family), dst: client }, protocol, [echoReply, 0, 0, 0, 0, 0, 0, 0]);
  const ends = {
    srcMac: neighbour.mac,
    dstMac: server.port.mac,
    src: neighbour.address[family],
    dst: server.address(family),
  };
  const tap = new Tap(neighbour);
  tap.send(icmpFrame({ ...ends, error: "tooBig", mtu, quote }));
  await waitFor("the path's MTU", () => server.exec(["ip", "route", "get", client]).includes(`mtu ${mtu}`));
  tap.close();
}
