import { lookup } from "node:dns/promises";

export type Resolver = (name: string) => Promise<string[]>;

/** "localhost" has both addresses, and more servers listen on its IPv4 one. */
export const systemResolver: Resolver = async (name) =>
  (await lookup(name, { all: true, order: "ipv4first" })).map(({ address }) => address);
