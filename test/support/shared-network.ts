import { afterAll, beforeAll, onTestFinished } from "vitest";
import { createNetwork, type Network, type NetworkOptions } from "../../cli/lab/network.js";

/** A network for all the tests of a file or a `describe`. Its fields are there once the hooks have run. */
export function sharedNetwork(options?: NetworkOptions): Network {
  const network = {} as Network;
  beforeAll(async () => {
    Object.assign(network, await createNetwork(options));
  });
  afterAll(() => network.lab?.close());
  return network;
}

/** A network for the running test alone. */
export async function testNetwork(options?: NetworkOptions): Promise<Network> {
  const network = await createNetwork(options);
  onTestFinished(() => network.lab.close());
  return network;
}
