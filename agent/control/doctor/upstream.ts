import { systemResolver } from "../../proxy/resolver.js";
import { describeUpstream } from "../../proxy/service.js";
import { reasonOf } from "../os-error.js";
import type { ListenerSetup } from "../setup.js";
import { probeUpstream } from "../upstream-probe.js";
import { type Finding, fail, ok } from "./finding.js";

export function checkUpstreams(listeners: readonly ListenerSetup[]): Promise<Finding[]> {
  const checks = listeners.flatMap(({ name, service }) => {
    if (service?.kind !== "proxy") return [];
    const subject = `${describeUpstream(service.upstream)}, the upstream of ${name},`;
    return probeUpstream(service.upstream).then(({ answer, reason }) => {
      if (answer === "accepted") return ok("upstream", `${subject} answers.`);
      const [problem, remedy] =
        answer === "unresolved"
          ? ["does not resolve", "Correct the name, or give an IP address."]
          : ["does not answer", "Start that server, or correct upstream."];
      return fail("upstream", `${subject} ${problem}: ${reason}.`, `${remedy} Until then clients get a reset.`);
    });
  });
  return Promise.all(checks);
}

/** A sentence for each name that does not resolve now. No connection is opened. */
export async function unresolvedUpstreams(listeners: readonly ListenerSetup[]): Promise<string[]> {
  const lookups = listeners.flatMap(({ name, service }) => {
    if (service?.kind !== "proxy" || service.upstream.kind !== "tcp") return [];
    const { host } = service.upstream;
    return systemResolver(host).then(
      () => [],
      (error) => [
        `"${host}", the upstream of ${name}, does not resolve: ${reasonOf(error)}. Until it does, clients get a reset.`,
      ],
    );
  });
  return (await Promise.all(lookups)).flat();
}
