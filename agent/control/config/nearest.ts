/** The candidate that `word` most likely meant, if any is close. Case and separators do not count. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const bare = (text: string): string => text.slice(0, 64).toLowerCase().replace(/[-_ ]/g, "");
  const typed = bare(word);
  const ranked = candidates
    .map((candidate) => ({ candidate, distance: editDistance(typed, bare(candidate)) }))
    .sort((one, other) => one.distance - other.distance);
  const misspelt = ranked.find(({ distance }) => distance <= Math.max(2, typed.length / 3));
  const partial = ranked.find(({ candidate }) => typed.length >= 4 && bare(candidate).includes(typed));
  return (misspelt ?? partial)?.candidate;
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let line = 0; line < from.length; line++) {
    const next = [line + 1];
    for (let column = 0; column < to.length; column++) {
      next.push(Math.min(next[column] + 1, row[column + 1] + 1, row[column] + (from[line] === to[column] ? 0 : 1)));
    }
    row = next;
  }
  return row[to.length];
}
