/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds whom a packet is for, and whether its source is welcome. */
#pragma once

#include "admission/wildcards.h"
#include "maps.h"

/* False until the agent has published its settings. */
static __always_inline bool find_maps(struct visit *visit)
{
	void *published = entry(&settings, 0);
	if (!published)
		return false;
	visit->settings = entry(published, 0);
	visit->packet = entry(&scratch, 0);
	visit->ledger = entry(&ledger, 0);
	return visit->settings && visit->packet && visit->ledger;
}

static __always_inline bool begin_visit(struct visit *visit)
{
	if (!find_maps(visit))
		return false;
	visit->packet->traced = false;
	return true;
}

static __always_inline bool port_is_watched(const struct visit *visit)
{
	__u16 port = bpf_ntohs(visit->packet->flow.local_port);
	return visit->settings->ports[port >> 3] & (1 << (port & 7));
}

/* A flood aims at one endpoint, so each CPU remembers the last that it found. */
static __always_inline bool find_endpoint(const struct visit *visit)
{
	struct last_endpoint *last = &visit->packet->last_endpoint;
	const struct flow_key *flow = &visit->packet->flow;
	if (last->generation == visit->settings->generation && last->key.port == flow->local_port &&
	    same_address(last->key.address, flow->local_address))
		return true;

	last->generation = 0;
	last->key.port = flow->local_port;
	last->key.bank = visit->settings->bank;
	__builtin_memcpy(last->key.address, flow->local_address, sizeof(last->key.address));
	__u32 *slot = bpf_map_lookup_elem(&endpoints, &last->key);
	if (!slot) {
		/* Not remembered: the host's addresses change without a new generation. */
		last->slot = find_wildcard(visit->packet, visit->settings->bank);
		return last->slot != NO_SLOT;
	}
	last->slot = *slot;
	last->generation = visit->settings->generation;
	return true;
}

static __always_inline bool enter_slot(struct visit *visit, __u32 slot)
{
	slot %= MAX_LISTENERS;
	visit->slot = slot;
	visit->counters = entry(&listener_counters, slot);
	if (!visit->counters)
		return false;
	visit->listener = &visit->settings->listeners[slot];
	visit->load = &visit->ledger->listeners[slot];
	return true;
}

static __always_inline bool find_listener(struct visit *visit)
{
	return find_endpoint(visit) && enter_slot(visit, visit->packet->last_endpoint.slot);
}

/* For a function that is verified alone, and so cannot be given the visit's pointers. The listener has been found. */
static __always_inline bool resume_visit(struct visit *visit)
{
	return find_maps(visit) && enter_slot(visit, visit->packet->last_endpoint.slot);
}

static __always_inline bool source_is_denied(const struct visit *visit)
{
	if (!listener_has(visit, LISTENER_HAS_ALLOW | LISTENER_HAS_DENY))
		return false;
	struct access_key key = {
		.prefix_bits = 8 * (sizeof(key) - sizeof(key.prefix_bits)),
		.bank = visit->settings->bank,
		.listener = visit->slot,
	};
	__builtin_memcpy(key.address, visit->packet->flow.remote_address, sizeof(key.address));
	__u32 *access = bpf_map_lookup_elem(&access_rules, &key);
	return access ? *access == ACCESS_DENY : listener_has(visit, LISTENER_HAS_ALLOW);
}

static __always_inline bool is_full(const struct visit *visit)
{
	return visit->load->connections >= (__s64)visit->listener->max_connections;
}
