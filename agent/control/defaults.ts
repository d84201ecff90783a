export const DEFAULT_CONFIG_FILE = "/etc/tfoctl/tfoctl.toml";
export const DEFAULT_CONTROL_SOCKET = "/run/tfoctl/control.sock";
