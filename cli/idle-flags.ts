import type { Config } from "../agent/control/config/schema.js";
import type { FlagValues } from "./run-flags.js";

/** The flags of `run` that change nothing beside the others, each with the flag that it waits for. */
export function idleFlags(values: FlagValues, { listener }: Config): { flag: string; needs: string }[] {
  const fastOpen = listener.some((each) => each.fast_open);
  const engine = listener.some((each) => each.mode === "engine");
  return [
    { flag: "--syn-data", given: values.synData, needs: "--fast-open", met: fastOpen },
    { flag: "--secret-file", given: values.secretFile, needs: "--fast-open", met: fastOpen },
    { flag: "--key-file", given: values.keyFile, needs: "--fast-open", met: fastOpen },
    { flag: "--workers", given: values.workers, needs: "--upstream", met: engine },
  ].flatMap(({ flag, given, needs, met }) => (given === undefined || met ? [] : { flag, needs }));
}
