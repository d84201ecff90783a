/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Where the agent has found that a stateless handshake would fail. No table is read while it is empty. */
#pragma once

#include "maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, MAX_CEDED_PREFIXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct listener_prefix);
	__type(value, __u32);
} ceded_prefixes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, MAX_BARRED_PREFIXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct listener_prefix);
	__type(value, __u32);
} barred_prefixes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_SPARED_SOURCES);
	__type(key, struct spared_source);
	__type(value, __u32);
} spared_sources SEC(".maps");

static __always_inline bool has_prefix(void *trie, __u32 slot, const __be32 *address)
{
	struct listener_prefix key = { .prefix_bits = 8 * (sizeof(key) - sizeof(key.prefix_bits)), .listener = slot };
	__builtin_memcpy(key.address, address, sizeof(key.address));
	return bpf_map_lookup_elem(trie, &key);
}

VERIFIED_ALONE int find_ceded_prefix(const struct packet *packet, __u32 slot)
{
	return packet && has_prefix(&ceded_prefixes, slot, packet->flow.local_address);
}

VERIFIED_ALONE int find_barred_prefix(const struct packet *packet, __u32 slot)
{
	return packet && has_prefix(&barred_prefixes, slot, packet->flow.remote_address);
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

/* Its cookie would skip the rule that keeps Linux's SYN-ACK from it, and let its request in. */
static __always_inline bool source_is_barred(const struct visit *visit)
{
	return visit->load->barred_prefixes && find_barred_prefix(visit->packet, visit->slot);
}

static __always_inline enum sparing sparing_of(const struct visit *visit)
{
	return visit->load->spared_sources ? find_spared_source(visit->packet, visit->slot) : SPARING_NONE;
}
