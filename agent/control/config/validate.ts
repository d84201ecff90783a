import type { z } from "zod";
import { MAX_ACCESS_RULES } from "../../abi/settings.js";
import { configError, type Fault, type KeyPath, nameOf, type Origin } from "./faults.js";
import { nearest } from "./nearest.js";
import { type Config, configSchema, isKernelListenerKey, KNOWN_KEYS, type ListenerConfig } from "./schema.js";
import { type Binding, claimsOf, parseBinding } from "./values.js";

/** A secret or a key pasted into the configuration, which no message may repeat. */
const KEY_MATERIAL = /^\s*(?:[\da-f]{32,}|(?:[\da-f]{8}[-,]?){4,})\s*$/i;

const MISSING = "is missing";

/** Checks a parsed file or a plain object, fills in the defaults, and reports all faults of one kind together. */
export function validateConfig(document: unknown, origin: Origin): Config {
  const result = configSchema.safeParse(document);
  if (!result.success) {
    const faults = result.error.issues.flatMap((issue) => explain(issue, document, origin));
    // A required key that was misspelt is one fault, not two.
    const meant = new Set(faults.map((fault) => fault.meant?.join()));
    throw configError(
      faults.filter(({ path, problem }) => problem !== MISSING || !meant.has(path.join())),
      origin,
    );
  }
  const config = result.data;
  const faults = [
    ...keyFaults(config, origin),
    ...config.listener.flatMap((listener, index) => listenerFaults(listener, ["listener", index], origin)),
    ...overlapFaults(config),
    ...accessRuleFaults(config),
  ];
  if (faults.length > 0) throw configError(faults, origin);
  return config;
}

function explain(issue: z.core.$ZodIssue, document: unknown, origin: Origin): Fault[] {
  const path = issue.path as KeyPath;
  if (issue.code === "unrecognized_keys") return issue.keys.map((key) => unknownKey(path, key, origin));
  const value = path.reduce((table, step) => (table as Record<string, unknown> | undefined)?.[step], document);
  const verb = typeof path.at(-1) === "number" ? "hold" : "be";
  return [{ path, problem: value === undefined ? MISSING : `cannot ${verb} ${show(value)}`, remedy: issue.message }];
}

function show(value: unknown): string {
  if (Array.isArray(value)) return value.length === 0 ? "an empty list" : `a list of ${value.length}`;
  if (value instanceof Date) return "a date";
  if (typeof value === "object" && value !== null) return "a table";
  if (typeof value !== "string") return typeof value === "function" ? "a function" : String(value);
  if (KEY_MATERIAL.test(value)) return "key material";
  return JSON.stringify(value.length > 60 ? `${value.slice(0, 60)}...` : value);
}

function unknownKey(tablePath: KeyPath, key: string, origin: Origin): Fault {
  const path = [...tablePath, key];
  const table = tablePath.filter((step) => typeof step === "string").join(".");
  const known = KNOWN_KEYS[table];
  if (known.includes(key)) return keyOfOtherMode(tablePath, key, origin);
  const home = Object.keys(KNOWN_KEYS).find((other) => KNOWN_KEYS[other].includes(key));
  if (home !== undefined && origin.locate) {
    const heading = home === "listener" ? "[[listener]]" : `[${home}]`;
    const remedy =
      home === "" ? "Move it to the top of the file, above the first heading." : `Move it under ${heading}.`;
    return { path, problem: "is in the wrong table", remedy };
  }
  const spell = (each: string): string => nameOf([...tablePath, each], origin);
  const guess = nearest(key, known);
  const remedy = guess ? `Did you mean ${spell(guess)}?` : `The keys here are ${known.map(spell).join(", ")}.`;
  return { path, problem: "is not a known key", remedy, meant: guess ? [...tablePath, guess] : undefined };
}

function keyOfOtherMode(listener: KeyPath, key: string, origin: Origin): Fault {
  const path = [...listener, key];
  if (isKernelListenerKey(key)) {
    return { path, problem: "is for kernel listeners only: the engine has no server's socket", remedy: "Remove it." };
  }
  const [mode, upstream] = ["mode", "upstream"].map((each) => nameOf([...listener, each], origin));
  const problem = "is for engine listeners only: the kernel's TCP cannot honour it";
  return { path, problem, remedy: `Remove it, or choose the engine: give ${upstream}, and leave ${mode} out.` };
}

function* keyFaults({ keys }: Config, origin: Origin): Iterable<Fault> {
  if (keys.secret_file !== undefined && keys.key_file !== undefined) {
    const secretFile = nameOf(["keys", "secret_file"], origin);
    const remedy = `Keep ${secretFile} for keys that rotate, or the other for fixed keys.`;
    yield { path: ["keys", "key_file"], problem: `cannot be used together with ${secretFile}`, remedy };
  }
  for (const key of ["secret_file", "key_file"] as const) {
    if (!KEY_MATERIAL.test(keys[key] ?? "")) continue;
    const remedy = "Put it in a file of mode 0600, and give that file's path.";
    yield { path: ["keys", key], problem: "holds key material, not a path", remedy };
  }
}

function listenerFaults(listener: ListenerConfig, path: KeyPath, origin: Origin): Fault[] {
  if (listener.mode === "kernel" || !listener.cookieless || listener.fast_open) return [];
  const fastOpen = nameOf([...path, "fast_open"], origin);
  return [
    { path: [...path, "cookieless"], problem: "needs Fast Open, which is off", remedy: `Set ${fastOpen} to true.` },
  ];
}

function* overlapFaults(config: Config): Iterable<Fault> {
  const claimedBy = new Map<string, string>();
  for (const [index, { listen }] of config.listener.entries()) {
    const claims = claimsOf(parseBinding(listen) as Binding);
    const earlier = claims.map((claim) => claimedBy.get(claim)).find((name) => name !== undefined);
    if (earlier !== undefined) {
      const problem = `"${listen}" is already served by the listener "${earlier}"`;
      yield { path: ["listener", index, "listen"], problem, remedy: "Give each listener its own address or port." };
    }
    for (const claim of claims) claimedBy.set(claim, listen);
  }
}

function accessRuleFaults(config: Config): Fault[] {
  let total = 0;
  for (const [index, listener] of config.listener.entries()) {
    for (const key of ["allow", "deny"] as const) {
      total += listener[key].length;
      if (total <= MAX_ACCESS_RULES) continue;
      const problem = `brings the prefixes of all listeners to ${total}, and XDP holds ${MAX_ACCESS_RULES}`;
      return [{ path: ["listener", index, key], problem, remedy: "Merge neighbouring prefixes." }];
    }
  }
  return [];
}
