/** One path's record, as plain data that survives JSON. */
export interface CachedPath {
  readonly local: string;
  readonly remote: string;
}

/** The client's cookies, MSS values and negative responses (RFC 7413 section 4.1.3). */
export interface FastOpenCache {
  export(): CachedPath[];
}
