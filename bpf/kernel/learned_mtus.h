/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The path MTUs that the kernel has learned from ICMP. Its own SYN-ACKs offer no more than fits those. */
#pragma once

#include "admission/listeners.h"
#include "replies/mss.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_LEARNED_MTUS);
	__type(key, __be32[4]);
	__type(value, __u32);
} learned_mtus SEC(".maps");

VERIFIED_ALONE int narrow_way(struct packet *packet)
{
	if (!packet)
		return 0;
	__be32 client[4];
	__builtin_memcpy(client, packet->flow.remote_address, sizeof(client));
	const __u32 *mtu = bpf_map_lookup_elem(&learned_mtus, client);
	if (mtu)
		packet->way.mtu = at_most(*mtu, packet->way.mtu);
	return 0;
}

/* It is one client's, so it must not become a part of a precedent. */
static __always_inline void heed_learned_mtu(const struct visit *visit)
{
	if (visit->ledger->learned_mtus && listener_has(visit, LISTENER_KERNEL))
		narrow_way(visit->packet);
}
