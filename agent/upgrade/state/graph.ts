// Saves objects with every field that they have, and all that those refer to. Nothing has to list a field, so none can
// be forgotten: a value of an unknown class stops the save, and a field that one side lacks stops the restore.

/** Objects of one class, saved field by field. */
export interface Copied<Item extends object = object> {
  readonly type: { readonly prototype: Item };
  /** Made by the constructor, so that V8 gives it the shape of the others. */
  blank(): Item;
  /** Fields that stay as in the blank, such as the links of a list that is built again. */
  readonly rebuilt?: readonly (keyof Item)[];
  /** Fields that an earlier format lacks, and for which the blank's value is right. */
  readonly added?: readonly (keyof Item)[];
}

/** Objects that belong to their process. They are saved as plain data from which the other finds or makes its own. */
export interface Described<Item extends object = object, Description = unknown> {
  /** A class, or a test for objects that have none. */
  readonly type: { readonly prototype: Item } | { has(value: object): boolean };
  describe(item: Item): Description;
  find(description: Description): Item;
}

/** The names are part of the format. */
export type Kinds = Readonly<Record<string, Copied | Described>>;

export interface Graph {
  /** For each kind that occurs, its name and the fields of a copied one. */
  readonly kinds: { name: string; fields: string[] }[];
  /** Each object's index in `kinds`, or one of the built-in kinds. The first is the root. */
  readonly objects: number[];
  /** The objects' contents, one after another. */
  readonly values: unknown[];
  /** The places in `values` that hold an index into `objects`, in order. */
  readonly references: number[];
  /** Of the described objects and typed arrays, in order. */
  readonly descriptions: unknown[];
}

const [ARRAY, RECORD, MAP, TYPED_ARRAY] = [-1, -2, -3, -4];
const BUILT_IN = new Map<object, number>([
  [Array.prototype, ARRAY],
  [Object.prototype, RECORD],
  [Map.prototype, MAP],
]);

type Fields = Record<string, unknown>;

export const copied = <Item extends object>(kind: Copied<Item>): Copied => kind as unknown as Copied;
export const described = <Item extends object, Description>(kind: Described<Item, Description>): Described => kind;

const fieldsOf = (item: object, { rebuilt = [] }: Copied): string[] =>
  Object.keys(item).filter((field) => !(rebuilt as readonly string[]).includes(field));

class Saver {
  readonly graph: Graph = { kinds: [], objects: [], values: [], references: [], descriptions: [] };
  private readonly found: object[] = [];
  private readonly indexes = new Map<object, number>();
  private readonly names = new Map<object, string>();
  private readonly tested: { name: string; has(value: object): boolean }[] = [];
  private readonly numbers = new Map<string, number>();

  constructor(
    root: object,
    private readonly kinds: Kinds,
  ) {
    for (const [name, { type }] of Object.entries(kinds)) {
      if ("prototype" in type) this.names.set(type.prototype, name);
      else this.tested.push({ name, has: type.has });
    }
    this.indexOf(root);
    // Breadth first, since a scoreboard's segments form a chain that is too long for the stack.
    for (let next = 0; next < this.found.length; next++) this.graph.objects.push(this.save(this.found[next]));
  }

  /** Returns the object's kind. */
  private save(item: object): number {
    const prototype = Object.getPrototypeOf(item);
    const name = this.names.get(prototype) ?? this.tested.find(({ has }) => has(item))?.name;
    if (name !== undefined) return this.saveAs(name, item);
    if (ArrayBuffer.isView(item)) {
      this.graph.descriptions.push(item);
      return TYPED_ARRAY;
    }
    const kind = BUILT_IN.get(prototype);
    if (kind === undefined) throw new Error(`a ${prototype?.constructor.name} cannot be handed over`);
    const contents =
      kind === ARRAY ? (item as unknown[]) : [...(item instanceof Map ? item : Object.entries(item))].flat();
    this.graph.values.push(contents.length);
    for (let at = 0; at < contents.length; at++) this.add(contents[at]);
    return kind;
  }

  private saveAs(name: string, item: object): number {
    const { graph, numbers } = this;
    const kind = this.kinds[name];
    let number = numbers.get(name);
    if (number === undefined) {
      number = graph.kinds.push({ name, fields: "blank" in kind ? fieldsOf(item, kind) : [] }) - 1;
      numbers.set(name, number);
    }
    if ("describe" in kind) graph.descriptions.push(kind.describe(item));
    const { fields } = graph.kinds[number];
    for (let at = 0; at < fields.length; at++) this.add((item as Fields)[fields[at]]);
    return number;
  }

  private add(value: unknown): void {
    const { values, references } = this.graph;
    if (typeof value === "function" || (typeof value === "object" && value !== null))
      references.push(values.push(this.indexOf(value)) - 1);
    else values.push(value);
  }

  private indexOf(item: object): number {
    let index = this.indexes.get(item);
    if (index === undefined) {
      index = this.found.push(item) - 1;
      this.indexes.set(item, index);
    }
    return index;
  }
}

export function saveGraph(root: object, kinds: Kinds): Graph {
  return new Saver(root, kinds).graph;
}

function kindFor({ name, fields }: Graph["kinds"][number], kinds: Kinds): Copied | Described {
  const kind = kinds[name];
  if (kind === undefined) throw new Error(`the state has a ${name}, which this version does not know`);
  const wanted = "blank" in kind ? fieldsOf(kind.blank(), kind) : [];
  const given: readonly string[] = [...fields, ...(("blank" in kind && kind.added) || [])];
  const odd = [...wanted, ...fields].filter((field) => wanted.includes(field) !== given.includes(field));
  if (odd.length > 0) throw new Error(`the state and this version differ in ${name}.${odd.join(` and ${name}.`)}`);
  return kind;
}

function makeObjects(graph: Graph, known: readonly (Copied | Described)[]): object[] {
  let descriptions = 0;
  return graph.objects.map((number) => {
    if (number === ARRAY) return [];
    if (number === RECORD) return {};
    if (number === MAP) return new Map();
    // A view would keep the whole message in memory.
    if (number === TYPED_ARRAY) return Uint8Array.prototype.slice.call(graph.descriptions[descriptions++]);
    const kind = known[number];
    return "blank" in kind ? kind.blank() : kind.find(graph.descriptions[descriptions++]);
  });
}

export interface Restored<Root> {
  readonly root: Root;
  /** Every restored object of a class, in the order in which the save met them. */
  all<Item extends object>(type: { readonly prototype: Item }): Item[];
}

/** Uses the graph up. */
export function restoreGraph<Root>(graph: Graph, kinds: Kinds): Restored<Root> {
  const { values, references } = graph;
  const objects = makeObjects(
    graph,
    graph.kinds.map((kind) => kindFor(kind, kinds)),
  );
  for (let at = 0; at < references.length; at++) values[references[at]] = objects[values[references[at]] as number];
  let next = 0;
  for (let index = 0; index < objects.length; index++) {
    const number = graph.objects[index];
    const item = objects[index];
    if (number >= 0) {
      const { fields } = graph.kinds[number];
      for (let at = 0; at < fields.length; at++) (item as Fields)[fields[at]] = values[next++];
    } else if (number !== TYPED_ARRAY) {
      for (const end = next + 1 + (values[next++] as number); next < end; ) {
        if (number === ARRAY) (item as unknown[]).push(values[next++]);
        else if (number === MAP) (item as Map<unknown, unknown>).set(values[next++], values[next++]);
        else (item as Fields)[values[next++] as string] = values[next++];
      }
    }
  }
  return {
    root: objects[0] as Root,
    all: <Item>({ prototype }: { prototype: Item }) =>
      objects.filter((item) => Object.getPrototypeOf(item) === prototype) as Item[],
  };
}
