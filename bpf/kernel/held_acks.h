/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The host may lose a handshake's last ACK, to a full accept queue or a firewall's limit, and a client that waits for a
 * greeting sends nothing more. So XDP notes each bare one, and the agent repeats the SYN-ACK as Linux would:
 * agent/control/protection/repeats.ts.
 */
#pragma once

#include "packet/options.h"
#include "routing/way.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_HELD_ACKS);
	__type(key, struct flow_key);
	__type(value, struct held_ack);
} held_acks SEC(".maps");

/* The options must have been read, and the way found. */
static __always_inline void describe_handshake(struct held_ack *held, const struct packet *packet)
{
	*held = (struct held_ack){
		.interface_index = packet->interface,
		.sequence = sequence_of(packet),
		.acknowledgment = acknowledgment_of(packet),
		.timestamp = packet->options.timestamp,
		.timestamp_echo = packet->options.timestamp_echo,
		.has_timestamps = !!packet->options.timestamp_bytes,
		.outlet = ROUTED_BY_HOST,
	};
	const struct hop *way = &packet->way;
	if (way->exit != EXIT_HOST && way->gateway.state != NEIGHBOUR_STATE_UNKNOWN) {
		held->outlet = way->key.device;
		__builtin_memcpy(held->macs, way->gateway.mac, ETH_ALEN);
		__builtin_memcpy(held->macs + ETH_ALEN / 2, way->own_mac, ETH_ALEN);
	}
}

/* False if the table is full: the client then fares as after Linux's cookie. */
VERIFIED_ALONE int hold_ack(const struct packet *packet)
{
	if (!packet)
		return false;
	struct held_ack held;
	describe_handshake(&held, packet);
	/* Linux 6.1 takes no key from a global function's argument. */
	struct flow_key flow = packet->flow;
	return !bpf_map_update_elem(&held_acks, &flow, &held, BPF_ANY);
}

/*
 * For any further segment. Unless that is the same ACK again, the client has its connection, or has left, or repeats its
 * data by itself. Returns whether one was held.
 */
static __always_inline bool release_ack(const struct packet *packet)
{
	const struct held_ack *held = bpf_map_lookup_elem(&held_acks, &packet->flow);
	if (!held)
		return false;
	bool bare = !(packet->tcp.flags & (TCP_FIN | TCP_RST)) && packet->segment_bytes == tcp_header_bytes(packet);
	if (!bare || held->acknowledgment != acknowledgment_of(packet))
		bpf_map_delete_elem(&held_acks, &packet->flow);
	return true;
}
