import { getSystemErrorMap } from "node:util";
import { messageOf } from "../base/error.js";

/** Such as "ENOENT", for an error from one of Node's own calls. */
export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** Such as "no such file or directory": Node's own message repeats the call and the path. */
export function reasonOf(error: unknown): string {
  const errno = (error as NodeJS.ErrnoException | undefined)?.errno;
  return (errno !== undefined && getSystemErrorMap().get(-Math.abs(errno))?.[1]) || messageOf(error);
}
