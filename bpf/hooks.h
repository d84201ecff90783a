/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the agent says of the device that a frame came in on. agent/abi/hooks.ts explains the fields. */
#pragma once

#include "packet/packet.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2 * MAX_HOOKS); /* each may have a virtual function under it */
	__type(key, __u32);
	__type(value, struct hook);
} hooks SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_UPPER_ADDRESSES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct upper_address);
	__type(value, __u32);
} upper_addresses SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_OWN_MACS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u8[ETH_ALEN]);
	__type(value, __u32);
} own_macs SEC(".maps");

/* A device that the agent has not described stands for itself, and leads to no engine. */
static __always_inline struct hook hook_of(const struct xdp_md *context)
{
	__u32 device = context->ingress_ifindex;
	struct hook *hook = bpf_map_lookup_elem(&hooks, &device);
	return hook ? *hook : (struct hook){ .interface_index = device };
}

static __always_inline bool is_standby(const struct xdp_md *context, const struct visit *visit)
{
	return visit->settings->flags & SETTINGS_STACKED && hook_of(context).flags & HOOK_STANDBY;
}

/* The program runs again on the device that has the address. Down here, the frame may have lost its VLAN tag. */
static __always_inline bool is_for_upper_device(const struct xdp_md *context, const struct visit *visit)
{
	if (!(visit->settings->flags & SETTINGS_STACKED))
		return false;
	struct upper_address key = { .interface_index = hook_of(context).interface_index };
	__builtin_memcpy(key.address, visit->packet->flow.local_address, sizeof(key.address));
	return bpf_map_lookup_elem(&upper_addresses, &key);
}

/* A promiscuous port, or a bridge's, also gets the frames of other hosts, which may have our IP address too. */
VERIFIED_ALONE int is_for_other_host(struct xdp_md *context)
{
	__u8 mac[ETH_ALEN];
	return !bpf_xdp_load_bytes(context, 0, mac, sizeof(mac)) && !(mac[0] & 1) &&
	       !bpf_map_lookup_elem(&own_macs, mac) && hook_of(context).flags & HOOK_KNOWS_MACS;
}
