declare const kind: unique symbol;

/** A small integer that the compiler keeps apart from codes of other kinds. When running, it is only the number. */
export type Code<Kind extends string> = number & { readonly [kind]: Kind };
