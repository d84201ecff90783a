/** V8 takes `[]` for an array of small integers, and discards compiled code when the first object goes in. */
export function noObjects<Item>(): Item[] {
  return [undefined as Item].slice(1);
}
