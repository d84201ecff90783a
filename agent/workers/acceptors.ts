import type { Proxies } from "../proxy/proxy.js";
import type { EngineListener } from "../tcp/host.js";
import type { WorkerListener } from "./contract.js";

/** Gives each listener the acceptor of its service. */
export function withAcceptors(listeners: readonly WorkerListener[], proxies: Proxies): EngineListener[] {
  return listeners.map((listener) => {
    const { name, service } = listener;
    return { ...listener, accept: service.kind === "handler" ? service.accept : proxies.acceptor(name, service) };
  });
}
