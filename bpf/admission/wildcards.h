/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A kernel listener on all addresses takes whatever the host takes, on any device and by any `local` route. */
#pragma once

#include "maps.h"

#define NO_SLOT -1

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, MAX_LOCAL_PREFIXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct local_prefix);
	__type(value, __u32);
} local_prefixes SEC(".maps");

/* Such a listener is in `endpoints` under its family's unspecified address. */
VERIFIED_ALONE int find_wildcard(const struct packet *packet, __u32 bank)
{
	if (!packet)
		return NO_SLOT;
	struct endpoint_key any = { .port = packet->flow.local_port, .bank = bank };
	any.address[2] = packet->ipv6 ? 0 : bpf_htonl(0xffff);
	__u32 *slot = bpf_map_lookup_elem(&endpoints, &any);
	if (!slot)
		return NO_SLOT;
	struct local_prefix key = { .prefix_bits = 8 * sizeof(key.address) };
	__builtin_memcpy(key.address, packet->flow.local_address, sizeof(key.address));
	return bpf_map_lookup_elem(&local_prefixes, &key) ? *slot : NO_SLOT;
}
