import { open } from "node:fs/promises";
import { widenAddress } from "./link.js";

const TCP_LISTEN = "0A";

export interface ListeningSocket {
  readonly address: Uint8Array;
  readonly port: number;
}

/** The kernel's listening TCP sockets in this network namespace. */
export async function listeningSockets(): Promise<ListeningSocket[]> {
  const sockets: ListeningSocket[] = [];
  for (const table of ["/proc/self/net/tcp", "/proc/self/net/tcp6"]) {
    const file = await open(table).catch(() => undefined);
    for await (const line of file?.readLines() ?? []) {
      const [, address, port, state] = /^ *\d+: (\w+):(\w+) \S+ (\w+)/.exec(line) ?? [];
      if (state === undefined) continue;
      // Listeners come first, and a million connections may follow them.
      if (state !== TCP_LISTEN) break;
      sockets.push({ address: widenAddress(Buffer.from(address, "hex").swap32()), port: Number.parseInt(port, 16) });
    }
    await file?.close();
  }
  return sockets;
}
