import { TfoctlError } from "../agent/base/error.js";
import type { KeylessSetup } from "../agent/control/setup.js";
import type { Environment } from "./environment.js";
import { printWarning } from "./terminal.js";

export interface Inspection extends KeylessSetup {
  /** Every file that the configuration names was read. */
  readonly whole: boolean;
}

/** Checks all that `run` would, except a key file or an address list which is rightly closed to this user. */
export async function readForInspection(file: string, environment: Environment): Promise<Inspection> {
  const { readConfigFile } = await import("../agent/control/config/file.js");
  const { checkConfig, readKeySource, readListeners } = await import("../agent/control/setup.js");
  const { document, origin } = await readConfigFile(file);
  const config = checkConfig(document, origin);
  let whole = true;
  const excuse = (error: unknown): void => {
    if (!(error instanceof TfoctlError && error.code === "TFOCTL_FILE_DENIED")) throw error;
    printWarning(environment, `${error.problem} It was not checked.`);
    whole = false;
  };
  const listeners = await readListeners(config, excuse);
  await readKeySource(config).catch(excuse);
  return { config, listeners, whole };
}
