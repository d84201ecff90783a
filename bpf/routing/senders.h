/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Linux routes a socket's answers by its mark, user, device and TOS too. Where those matter, it has a tree of its own. */
#pragma once

#include "routing/way.h"

#define NO_TREE -1
#define SENDERS_WANTED_PER_SECOND 100

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} wanted_senders SEC(".maps");

static struct rate wanted_senders_rate;

/* An index into `routing->routes`. If there is none yet, the agent is asked for it. */
VERIFIED_ALONE int find_tree(const struct sender *sender)
{
	if (!sender)
		return NO_TREE;
	const struct routing *routing = find_routing();
	if (!routing)
		return sender->ipv6;
	const struct sender *significant = sender->ipv6 ? &routing->significant[1] : &routing->significant[0];
	__u32 mark = sender->mark & significant->mark, user = sender->user & significant->user;
	__u32 tos = sender->tos & significant->tos;
	if (!(mark | tos | sender->device | significant->user))
		return sender->ipv6;

#pragma nounroll
	for (__u32 index = 0; index < MAX_SENDERS && index < routing->sender_count; index++) {
		const struct sender *known = &routing->senders[index];
		__u32 difference = (known->mark ^ mark) | (known->user ^ user) | (known->tos ^ tos) |
				   (known->device ^ sender->device) | (known->ipv6 ^ sender->ipv6);
		OPAQUE(difference);
		if (!difference)
			return PLAIN_TREES + index;
	}
	struct sender wanted = *sender;
	if (!exceeds_rate(&wanted_senders_rate, coarse_ms(), SENDERS_WANTED_PER_SECOND))
		bpf_ringbuf_output(&wanted_senders, &wanted, sizeof(wanted), 0);
	return NO_TREE;
}

/* Replaces `packet->way` with the sender's. False if that is not known yet. */
static __always_inline bool find_way_of(struct xdp_md *context, struct packet *packet, const struct sender *sender)
{
	int tree = find_tree(sender);
	if (tree == NO_TREE)
		return false;
	if (tree != packet->tree)
		find_way(context, packet, tree);
	return true;
}
