import { formatAddress } from "../wire/address.js";
import type { Plan, ServedListener } from "../workers/contract.js";
import { familyOf } from "./config/values.js";
import type { KeyState } from "./keys/schedule.js";
import type { ListenerSetup } from "./setup.js";

/** As with sockets, a listener on one address takes it from a listener on all of them. */
export function bindListeners(listeners: readonly ListenerSetup[], available: readonly Uint8Array[]): ServedListener[] {
  const id = (address: Uint8Array, port: number): string => `${formatAddress(address)} ${port}`;
  const taken = new Set(
    listeners.flatMap(({ binding }) => ("address" in binding ? id(binding.address, binding.port) : [])),
  );
  // An interface can hold one address twice, with two prefix lengths.
  const distinct = [...new Map(available.map((address) => [formatAddress(address), address])).values()];
  return listeners.map(({ binding, ...listener }) => ({
    ...listener,
    port: binding.port,
    wildcard: listener.mode === "kernel" && "families" in binding ? binding.families : undefined,
    addresses:
      "address" in binding
        ? [binding.address]
        : distinct.filter((each) => binding.families.includes(familyOf(each)) && !taken.has(id(each, binding.port))),
  }));
}

export function planOf(listeners: readonly ServedListener[], { keys }: KeyState): Plan {
  const newerKeys = keys.reduce((mask, key, index) => (key.role === "next" ? mask | (1 << index) : mask), 0);
  return { listeners, keys: keys.map((key) => key.bytes), newerKeys };
}
