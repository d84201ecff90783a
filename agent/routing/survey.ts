import { MAX_SENDERS } from "../abi/routing.js";
import type { Steps } from "../base/steps.js";
import { listOutboundPolicies } from "../linux/ipsec.js";
import { listLinks } from "../linux/link.js";
import { listRoutes, listRules } from "../linux/route.js";
import { BY_HOST, Devices, type Inlet } from "./hops.js";
import { MAX_POLICIES } from "./ipsec.js";
import { MAX_ROUTES, RouteSurvey } from "./routes.js";
import { essenceOf, idOf, type Sender, significantBits } from "./senders.js";
import { Settings } from "./settings.js";
import { type Choice, encodeTrees, hopsOf, leaf, type SenderTree, TooManyRoutes, type Trees } from "./tree.js";
import { tunnelTrees } from "./tunnels.js";

/** In place of a tree that does not fit: only the kernel can tell where a reply goes. */
export const UNKNOWN_ROUTES: Choice = leaf({ kind: "hops", hops: [BY_HOST], usual: 1 });
/** The same for a sender, whose SYNs must then go to the kernel. */
const LEFT_TO_KERNEL: Choice = leaf({ kind: "hops", hops: [{ ...BY_HOST, ofSender: true }], usual: 1 });

function senderTree(sender: Sender, routes: Choice): SenderTree {
  const own = hopsOf([routes], true).filter(({ ofSender }) => ofSender);
  return { sender, routes, ownExits: new Set(own.map(({ exit }) => exit)) };
}

/** Asks the kernel for its routes and tunnels, as they apply to frames that come in on `attached`, and to the senders `seen`. */
export function* surveyHost(
  attached: readonly Inlet[],
  seen: readonly Sender[] = [],
  settings = new Settings(),
): Steps<Trees> {
  const links = listLinks();
  // hv_netvsc passes a native program on to its virtual function, where it runs under that device's index.
  const inlets = attached.flatMap((inlet) => [
    inlet,
    ...links
      .filter(({ master }) => master?.index === inlet.index && !master.kind)
      .map(({ index }) => ({ ...inlet, index })),
  ]);
  const devices = new Devices(links, inlets, settings);
  const tunnels = tunnelTrees(links, settings, (device) => inlets.some((inlet) => devices.feeds(inlet, device)));
  const families = [false, true].map((ipv6) => {
    const [routes, rules] = [listRoutes(ipv6, MAX_ROUTES), listRules(ipv6)];
    // Only generic XDP meets a packet again once the kernel has decrypted it.
    const policies = inlets.some(({ generic }) => generic) ? listOutboundPolicies(ipv6) : [];
    const fits = routes && policies.length <= MAX_POLICIES;
    const survey = fits ? new RouteSurvey(devices, ipv6, routes, rules, policies) : undefined;
    return { bits: significantBits(rules, routes), survey };
  });
  const essences = seen.flatMap((sender) => essenceOf(sender, families[Number(sender.ipv6)].bits) ?? []);
  const senders = [...new Map(essences.map((sender) => [idOf(sender), sender])).values()].slice(0, MAX_SENDERS);
  let trees: Trees = {
    routes: [UNKNOWN_ROUTES, UNKNOWN_ROUTES],
    significant: families.map(({ bits }) => bits),
    senders: senders.map((sender) => senderTree(sender, LEFT_TO_KERNEL)),
    tunnels,
  };

  /** Puts one tree in its place, if it fits. */
  function* grow(ipv6: boolean, sender: Sender | undefined, place: (tree: Choice) => Partial<Trees>): Steps<void> {
    const { survey } = families[Number(ipv6)];
    if (!survey) return;
    try {
      const grown = { ...trees, ...place(yield* survey.tree(inlets, sender)) };
      encodeTrees(grown, () => undefined);
      trees = grown;
    } catch (error) {
      if (!(error instanceof TooManyRoutes)) throw error;
    }
  }
  for (const ipv6 of [false, true]) {
    yield* grow(ipv6, undefined, (tree) => ({ routes: trees.routes.with(Number(ipv6), tree) }));
  }
  for (const [index, sender] of senders.entries()) {
    yield* grow(sender.ipv6, sender, (tree) => ({ senders: trees.senders.with(index, senderTree(sender, tree)) }));
  }
  return trees;
}
