import { parseAddress, parsePrefix } from "../../wire/address.js";
import { type Selection, selectsClient } from "../../wire/selection.js";
import type { TracedHandshake } from "../../workers/contract.js";
import type { Where } from "./protocol.js";

export function selectionOf({ port, from }: Where): Selection {
  return { port, from: from === undefined ? undefined : parsePrefix(from) };
}

export function selectsHandshake(selection: Selection, { local, remote }: TracedHandshake): boolean {
  const portAt = (endpoint: string): number => endpoint.lastIndexOf(":");
  const client = parseAddress(remote.slice(0, portAt(remote)).replace(/[[\]]/g, ""));
  return client !== undefined && selectsClient(selection, Number(local.slice(portAt(local) + 1)), client);
}
