import { once } from "node:events";
import { connect } from "node:net";
import { formatEndpoint } from "../../wire/address.js";
import { reasonOf } from "../os-error.js";
import type { ListenerSetup } from "../setup.js";
import { type Finding, fail, ok } from "./finding.js";

const CONNECT_TIMEOUT_MS = 3000;

/** Opens a connection to each upstream, and closes it without sending anything. */
export function checkUpstreams(listeners: readonly ListenerSetup[]): Promise<Finding[]> {
  const checks = listeners.flatMap(({ name, service }) => {
    if (service?.kind !== "proxy") return [];
    const { upstream } = service;
    const place = upstream.kind === "unix" ? `unix:${upstream.path}` : formatEndpoint(upstream.host, upstream.port);
    const signal = AbortSignal.timeout(CONNECT_TIMEOUT_MS);
    const socket = connect(upstream);
    return once(socket, "connect", { signal })
      .then(
        () => ok("upstream", `${place}, the upstream of ${name}, answers.`),
        (error) => {
          const summary = `${place}, the upstream of ${name}, does not answer: ${signal.aborted ? "timed out" : reasonOf(error)}.`;
          return fail("upstream", summary, "Start that server, or correct upstream. Until then clients get a reset.");
        },
      )
      .finally(() => socket.destroy());
  });
  return Promise.all(checks);
}
