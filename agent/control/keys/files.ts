import { randomBytes } from "node:crypto";
import type { Stats } from "node:fs";
import { type FileHandle, open, rm } from "node:fs/promises";
import { MAX_FAST_OPEN_KEYS } from "../../abi/settings.js";
import { TfoctlError } from "../../base/error.js";
import { codeOf, reasonOf } from "../os-error.js";
import { contentLines, readTextFile } from "../text-file.js";
import { UsageError } from "../usage-error.js";
import { parseKernelKey } from "./kernel-format.js";

// No message here quotes a file's text: a line with one wrong digit is still a secret.

const SECRET_BYTES = 32;
const EPOCHS_THAT_VERIFY = 3;
export const MAX_SECRETS: number = MAX_FAST_OPEN_KEYS / EPOCHS_THAT_VERIFY;

const SECRET_FORM = "Give one secret a line, each of 64 hex digits. `tfoctl keys generate FILE` makes one.";
const KEY_FORM =
  "Give one key, or primary,backup, as net.ipv4.tcp_fastopen_key shows them: four hex words of 8 digits joined by dashes.";

const badFile = (problem: string, remedy: string): UsageError => new UsageError("TFOCTL_BAD_KEY_FILE", problem, remedy);

export async function readSecrets(file: string): Promise<Uint8Array[]> {
  const lines = await readPrivateLines(
    file,
    "secret file",
    "Create it with `tfoctl keys generate FILE`, or copy the fleet's.",
  );
  if (lines.length === 0) throw badFile(`${file} holds no secret.`, SECRET_FORM);
  const secrets = lines.map(({ text, number }) => {
    const digits = text.replace(/\s/g, "");
    if (parseKernelKey(text.split(",")[0])) {
      throw badFile(`${file}:${number}: this is a fixed key, not a secret.`, "Name the file as key_file.");
    }
    if (/[^\da-f]/i.test(digits)) throw badFile(`${file}:${number}: the secret is not all hex digits.`, SECRET_FORM);
    if (digits.length !== SECRET_BYTES * 2) {
      throw badFile(`${file}:${number}: the secret has ${digits.length} hex digits.`, SECRET_FORM);
    }
    return Uint8Array.from(Buffer.from(digits, "hex"));
  });
  if (secrets.length > MAX_SECRETS) {
    throw badFile(`${file} holds ${secrets.length} secrets, and ${MAX_SECRETS} can be live.`, "Remove the oldest.");
  }
  return secrets;
}

export async function readFixedKeys(file: string): Promise<Uint8Array[]> {
  const lines = await readPrivateLines(file, "key file", KEY_FORM);
  const keys = lines.flatMap(({ text, number }) => {
    if (/^[\da-f]{64}$/i.test(text)) {
      throw badFile(`${file}:${number}: this is a secret, not a fixed key.`, "Name the file as secret_file.");
    }
    const fields = text.split(",").filter((field) => field.trim() !== "");
    return fields.map((field) => {
      const key = parseKernelKey(field);
      if (!key) throw badFile(`${file}:${number}: this is not a Fast Open key.`, KEY_FORM);
      // The sysctl reads as zeros until the kernel has made a key, and anyone could forge cookies for that.
      if (key.every((byte) => byte === 0))
        throw badFile(`${file}:${number}: the key is all zeros.`, "Use a random key.");
      return key;
    });
  });
  if (keys.length === 0 || keys.length > 2) throw badFile(`${file} holds ${keys.length} keys.`, KEY_FORM);
  return keys;
}

async function readPrivateLines(file: string, what: string, ifMissing: string) {
  const { text, stats } = await readTextFile(file, what, ifMissing);
  if (!isPrivate(stats)) {
    const mode = (stats.mode & 0o777).toString(8).padStart(4, "0");
    const problem = `The ${what} ${file} is open to other users (mode ${mode}).`;
    throw new UsageError("TFOCTL_KEY_FILE_EXPOSED", problem, `Run: chmod 600 ${file}`);
  }
  return contentLines(text);
}

/** Root may lend its file to a service user, for reading, by a group of its own or an ACL (as systemd credentials do). */
function isPrivate({ mode, uid, gid }: Stats): boolean {
  const lent = uid === 0 && (gid !== 0 || process.geteuid?.() !== 0);
  return (mode & (lent ? 0o026 : 0o066)) === 0;
}

/** Writes a new secret to a new file that only its owner can read, and returns it. */
export async function generateSecretFile(file: string): Promise<Uint8Array> {
  const secret = randomBytes(SECRET_BYTES);
  let handle: FileHandle | undefined;
  try {
    handle = await open(file, "wx", 0o600);
    await handle.chmod(0o600);
    await handle.writeFile(`${secret.toString("hex")}\n`);
    await handle.sync();
    return secret;
  } catch (error) {
    if (handle) await rm(file, { force: true });
    if (codeOf(error) === "EEXIST") {
      const remedy = "To change a fleet's secret, generate another file and add its line to this one.";
      throw new TfoctlError("TFOCTL_FILE_EXISTS", `${file} exists, and is left as it is.`, remedy);
    }
    const remedy = "Choose a path in a folder that exists and that you may write to.";
    throw new TfoctlError("TFOCTL_FILE_UNWRITABLE", `Cannot write ${file}: ${reasonOf(error)}.`, remedy);
  } finally {
    await handle?.close();
  }
}
