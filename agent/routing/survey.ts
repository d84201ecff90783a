import { listLinks } from "../linux/link.js";
import { BY_HOST, Devices, type Inlet } from "./hops.js";
import { RouteSurvey, type Survey } from "./routes.js";
import { type Choice, encodeTrees, leaf, TooManyRoutes, type Trees } from "./tree.js";
import { tunnelTrees } from "./tunnels.js";

/** In place of a tree that does not fit: only the kernel can tell where a reply goes. */
export const UNKNOWN_ROUTES: Choice = leaf({ kind: "hops", hops: [BY_HOST], usual: 1 });

/** Asks the kernel for its routes and tunnels, as they apply to frames that come in on `inlets`. */
export function* surveyHost(attached: readonly Inlet[]): Survey<Trees> {
  const links = listLinks();
  // hv_netvsc passes a native program on to its virtual function, where it runs under that device's index.
  const inlets = attached.flatMap((inlet) => [
    inlet,
    ...links
      .filter(({ master }) => master?.index === inlet.index && !master.kind)
      .map(({ index }) => ({ ...inlet, index })),
  ]);
  const devices = new Devices(links, inlets);
  const tunnels = tunnelTrees(links, (device) => inlets.some((inlet) => devices.feeds(inlet, device)));
  const trees = { routes: [UNKNOWN_ROUTES, UNKNOWN_ROUTES], tunnels };
  for (const [index, ipv6] of [false, true].entries()) {
    try {
      trees.routes[index] = yield* new RouteSurvey(devices, ipv6).tree(inlets);
      encodeTrees(trees, () => undefined);
    } catch (error) {
      if (!(error instanceof TooManyRoutes)) throw error;
      trees.routes[index] = UNKNOWN_ROUTES;
    }
  }
  return trees;
}

/** Runs a survey without a pause. */
export function finish<Result>(survey: Survey<Result>): Result {
  for (;;) {
    const step = survey.next();
    if (step.done) return step.value;
  }
}
