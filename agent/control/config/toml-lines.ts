import type { KeyPath } from "./faults.js";

const TOKEN = /"""[\s\S]*?"{3,5}|'''[\s\S]*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|[\n[\]{}=,.]|[^\s[\]{}=,."'#]+/g;

/** Finds the line of each key and list item, which the TOML parser does not keep. The text must be valid TOML. */
export class TomlLines {
  readonly #lines = new Map<string, number>();
  readonly #tableCounts = new Map<string, number>();
  readonly #tokens: string[];
  #position = 0;
  #line = 1;

  constructor(text: string) {
    this.#tokens = (text.match(TOKEN) ?? []).filter((token) => !token.startsWith("#"));
    let table: KeyPath = [];
    while (this.#skip("\n")) {
      if (this.#peek() === "[") table = this.#heading();
      else this.#pair(table);
    }
  }

  /** For a key that is missing, the line of the table that should hold it. */
  lineOf(path: KeyPath): number | undefined {
    return path.length === 0 ? undefined : (this.#lines.get(path.join("\0")) ?? this.lineOf(path.slice(0, -1)));
  }

  #heading(): KeyPath {
    this.#take();
    const isList = this.#peek() === "[";
    this.#skip("[");
    const names = this.#dottedKey("]");
    this.#skip("]");
    const path: (string | number)[] = [];
    for (const [depth, name] of names.entries()) {
      path.push(name);
      const id = path.join("\0");
      if (isList && depth === names.length - 1) this.#tableCounts.set(id, (this.#tableCounts.get(id) ?? 0) + 1);
      const count = this.#tableCounts.get(id);
      if (count !== undefined) path.push(count - 1);
    }
    this.#record(path);
    return path;
  }

  #pair(table: KeyPath): void {
    const path = [...table, ...this.#dottedKey("=")];
    this.#take();
    this.#value(path);
  }

  #value(path: KeyPath): void {
    this.#record(path);
    const opening = this.#take();
    if (opening !== "[" && opening !== "{") {
      while (![undefined, "\n", ",", "]", "}"].includes(this.#peek())) this.#take();
      return;
    }
    for (let index = 0; this.#skip("\n", ",") && this.#peek() !== "]" && this.#peek() !== "}"; index++) {
      if (opening === "[") this.#value([...path, index]);
      else this.#pair(path);
    }
    this.#take();
  }

  #dottedKey(end: string): string[] {
    const names: string[] = [];
    while (this.#skip(".") && this.#peek() !== end) names.push(this.#take().replace(/^["']|["']$/g, ""));
    return names;
  }

  #record(path: KeyPath): void {
    for (let length = path.length; length > 0; length--) {
      const id = path.slice(0, length).join("\0");
      if (this.#lines.has(id)) return;
      this.#lines.set(id, this.#line);
    }
  }

  /** Passes over these tokens, and says whether any other is left. */
  #skip(...tokens: (string | undefined)[]): boolean {
    while (tokens.includes(this.#peek())) this.#take();
    return this.#peek() !== undefined;
  }

  #peek(): string | undefined {
    return this.#tokens[this.#position];
  }

  #take(): string {
    const token = this.#tokens[this.#position++] ?? "";
    this.#line += token.split("\n").length - 1;
    return token;
  }
}
