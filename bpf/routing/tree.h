/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The agent asks the kernel what its rules, routes and tunnels decide, and publishes the answers as trees of sorted
 * ranges. bpf_fib_lookup would need forwarding on, tell no advmss, and cost a lookup for every forged source; an
 * ordinary host's tree is three ranges.
 */
#pragma once

#include "maps.h"

#define TREE_LEVELS 5
#define SEARCH_STEPS 14
_Static_assert(MAX_BRANCHES == 1 << SEARCH_STEPS, "a search halves the branches down to one");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(max_entries, 1);
		__uint(key_size, sizeof(__u32));
		__uint(value_size, sizeof(struct routing));
	});
} routing SEC(".maps");

static __always_inline struct routing *find_routing(void)
{
	void *published = entry(&routing, 0);
	return published ? entry(published, 0) : NULL;
}

static __always_inline const struct branch *branch_at(const struct routing *routing, __u64 index)
{
	OPAQUE(index);
	return &routing->branches[index % MAX_BRANCHES];
}

/* Replaces `packet->choice` with that of the branch that the packet falls in. */
VERIFIED_ALONE int take_branch(const struct routing *routing, struct packet *packet)
{
	if (!routing || !packet)
		return 0;
	struct choice *choice = &packet->choice;
	__u64 high = 0, low;
	if (choice->kind >= CHOICE_KIND_BY_LOCAL_ADDRESS) {
		bool local = choice->kind == CHOICE_KIND_BY_LOCAL_ADDRESS;
		const __be64 *address = (void *)(local ? packet->flow.local_address : packet->flow.remote_address);
		high = bpf_be64_to_cpu(address[0]);
		low = bpf_be64_to_cpu(address[1]);
	} else if (choice->kind == CHOICE_KIND_BY_INTERFACE) {
		low = packet->interface;
	} else {
		low = bpf_ntohs(choice->kind == CHOICE_KIND_BY_LOCAL_PORT ? packet->flow.local_port : packet->flow.remote_port);
	}

	__u32 first = choice->first, count = choice->count;
#pragma nounroll
	for (int step = 0; step < SEARCH_STEPS && count > 1; step++) {
		__u32 half = count / 2;
		const struct branch *middle = branch_at(routing, first + half);
		if (high > middle->high || (high == middle->high && low >= middle->low))
			first += half;
		count -= half;
	}
	*choice = branch_at(routing, first)->choice;
	return 0;
}

/* Leaves the leaf for `packet->flow` in `packet->choice`. */
static __always_inline void descend(const struct routing *routing, struct packet *packet, const struct choice *root)
{
	packet->choice = *root;
#pragma unroll
	for (int level = 0; level < TREE_LEVELS && packet->choice.kind >= CHOICE_KIND_BY_INTERFACE; level++)
		take_branch(routing, packet);
}
