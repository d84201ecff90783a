import { testDrivers } from "./drivers.js";

testDrivers("6.12");
