import { imageOf, KERNELS } from "./images.js";

/** Before any test, so that two never build at once. */
export function setup() {
  imageOf(KERNELS[0]);
}
