import { TfoctlError } from "../base/error.js";

/** The fault is in the command line, the configuration or a file that it names. Commands exit with status 2. */
export class UsageError extends TfoctlError {}
