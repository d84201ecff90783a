/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Where the agent has found that a stateless handshake would fail. Neither table is read while it is empty. */
#pragma once

#include "maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, MAX_CEDED_PREFIXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct ceded_prefix);
	__type(value, __u32);
} ceded_prefixes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_SPARED_SOURCES);
	__type(key, struct spared_source);
	__type(value, __u32);
} spared_sources SEC(".maps");

VERIFIED_ALONE int find_ceded_prefix(const struct packet *packet, __u32 slot)
{
	if (!packet)
		return false;
	struct ceded_prefix key = { .prefix_bits = 8 * (sizeof(key) - sizeof(key.prefix_bits)), .listener = slot };
	__builtin_memcpy(key.address, packet->flow.local_address, sizeof(key.address));
	return !!bpf_map_lookup_elem(&ceded_prefixes, &key);
}

VERIFIED_ALONE int find_spared_source(const struct packet *packet, __u32 slot)
{
	if (!packet)
		return SPARING_NONE;
	struct spared_source key = { .listener = slot };
	__builtin_memcpy(key.address, packet->flow.remote_address, sizeof(key.address));
	const __u32 *sparing = bpf_map_lookup_elem(&spared_sources, &key);
	return sparing ? *sparing : SPARING_NONE;
}

static __always_inline bool address_is_ceded(const struct visit *visit)
{
	return visit->load->ceded_prefixes && find_ceded_prefix(visit->packet, visit->slot);
}

static __always_inline enum sparing sparing_of(const struct visit *visit)
{
	return visit->load->spared_sources ? find_spared_source(visit->packet, visit->slot) : SPARING_NONE;
}
