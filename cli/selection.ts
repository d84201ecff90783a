import { InvalidArgumentError, Option } from "commander";
import type { Where } from "../agent/control/socket/protocol.js";
import type { ListenerStatus, Status } from "../agent/control/status.js";
import { parsePrefix } from "../agent/wire/address.js";
import { wholeNumber } from "./options.js";

// What `conns` and `trace` share.

export const portOption = (): Option =>
  new Option("--port <number>", "only this port of the server").argParser(wholeNumber(65535));

export const fromOption = (): Option =>
  new Option("--from <prefix>", "only clients at this address, or in this prefix").argParser((text) => {
    if (parsePrefix(text)) return text;
    throw new InvalidArgumentError("Give an address or a prefix, such as 192.0.2.0/24 or 2001:db8::/32.");
  });

export function whereOf({ port, from }: Where): Where | undefined {
  return port === undefined && from === undefined ? undefined : { port, from };
}

export function listenersAt({ listeners }: Status, { port }: Where): ListenerStatus[] {
  return listeners.filter(({ name }) => port === undefined || Number(name.slice(name.lastIndexOf(":") + 1)) === port);
}

export const noListenerAt = ({ port }: Where): string => `The agent has no listener on port ${port}.`;
