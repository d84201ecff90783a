import type { Steps } from "../base/steps.js";
import { linkSetting } from "../linux/link-details.js";
import { readSysctl } from "../linux/sysctl.js";

type Value = string | undefined;

/** Reads a survey's sysctls, each once, and can tell later whether one has changed. The kernel announces few of them. */
export class Settings {
  private readonly seen = new Map<string, { read(): Value; value: Value }>();

  ofHost(name: string): Value {
    return this.note(name, () => readSysctl(name));
  }

  ofLink(...path: Parameters<typeof linkSetting>): Value {
    return this.note(path.join("/"), () => linkSetting(...path));
  }

  *haveChanged(): Steps<boolean> {
    for (const { read, value } of this.seen.values()) {
      if (read() !== value) return true;
      yield;
    }
    return false;
  }

  private note(id: string, read: () => Value): Value {
    const entry = this.seen.get(id) ?? { read, value: read() };
    this.seen.set(id, entry);
    return entry.value;
  }
}
