import { MAX_ACCESS_RULES } from "../../abi/settings.js";
import { type Prefix, parsePrefix } from "../../wire/address.js";
import { contentLines, readTextFile } from "../text-file.js";
import { UsageError } from "../usage-error.js";
import type { ListenerConfig } from "./schema.js";

/** Room for a full list of IPv6 prefixes in UTF-16, each with a comment. */
const MAX_MEBIBYTES = 32;
const MAX_LINES_NAMED = 10;
const FORM = 'Give one address or prefix a line, such as 192.0.2.0/24 or 2001:db8::/32. A comment begins with "#".';

export type AccessLists = Readonly<Record<"allow" | "deny", readonly Prefix[]>>;

const badFile = (problem: string, remedy: string): UsageError =>
  new UsageError("TFOCTL_BAD_ACCESS_FILE", problem, remedy);

/** What each listener's `allow_file` and `deny_file` add. A file whose error `excuse` does not throw adds nothing. */
export async function readAccessFiles(
  listeners: readonly ListenerConfig[],
  excuse?: (error: unknown) => void,
): Promise<AccessLists[]> {
  // Listeners that share a file see one version of it.
  const files = new Map<string, readonly Prefix[] | undefined>();
  let total = listeners.reduce((sum, { allow, deny }) => sum + allow.length + deny.length, 0);
  const read = async (file: string | undefined): Promise<readonly Prefix[] | undefined> => {
    if (file === undefined) return undefined;
    if (!files.has(file)) files.set(file, (await readAccessFile(file).catch(excuse)) ?? undefined);
    total += files.get(file)?.length ?? 0;
    if (total <= MAX_ACCESS_RULES) return files.get(file);
    const problem = `${file} brings the prefixes of all listeners to ${total}, and XDP holds ${MAX_ACCESS_RULES}.`;
    throw badFile(problem, "Merge neighbouring prefixes. A file counts once for each listener that names it.");
  };
  const lists: AccessLists[] = [];
  for (const listener of listeners) {
    const allow = await read(listener.allow_file);
    // A file that a failed script left empty must not open the port.
    if (allow?.length === 0 && listener.allow.length === 0) {
      const problem = `${listener.allow_file} holds no address, and with no allow list everyone may connect.`;
      throw badFile(problem, "Add an address, or remove allow_file.");
    }
    lists.push({ allow: allow ?? [], deny: (await read(listener.deny_file)) ?? [] });
  }
  return lists;
}

async function readAccessFile(file: string): Promise<Prefix[]> {
  const { text } = await readTextFile(file, "address list", "Create it, or correct the path.", MAX_MEBIBYTES);
  const prefixes: Prefix[] = [];
  const faults: string[] = [];
  for (const line of contentLines(text)) {
    for (const field of line.text.split(",")) {
      const entry = field.trim();
      const prefix = parsePrefix(entry);
      if (prefix) prefixes.push(prefix);
      else if (entry !== "") faults.push(`${file}:${line.number}: ${show(entry)} is not an address or a prefix.`);
    }
    if (faults.length >= MAX_LINES_NAMED) break;
  }
  if (faults.length > 0) throw badFile(faults.slice(0, MAX_LINES_NAMED).join("\n"), FORM);
  return prefixes;
}

/** A key file that was named by mistake has no dot or colon, and must not be quoted. */
function show(entry: string): string {
  return /[.:]/.test(entry) && entry.length <= 80 ? JSON.stringify(entry) : "this";
}
