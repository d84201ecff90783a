/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Hears a failed client prove that it is real, and still waits: agent/control/protection/challenges.ts. */
#pragma once

#include "packet/options.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_CHALLENGES);
	__type(key, struct flow_key);
	__type(value, struct challenge);
} challenges SEC(".maps");

/* A client that has had nothing else puts no other block behind it. */
struct lone_sack {
	__u8 padding[2];
	__u8 kind;
	__u8 length;
	__be32 start;
	__be32 end;
};

/* Whether the segment is a bare answer. A challenge takes only one, right or wrong. */
VERIFIED_ALONE int answers_challenge(struct xdp_md *context, const struct packet *packet)
{
	if (!packet || packet->segment_bytes != tcp_header_bytes(packet) || packet->tcp.flags & (TCP_FIN | TCP_RST))
		return false;
	struct flow_key flow = packet->flow;
	struct challenge *challenge = bpf_map_lookup_elem(&challenges, &flow);
	struct lone_sack sack;
	if (!challenge || packet->segment_bytes < sizeof(struct tcp_header) + sizeof(sack) ||
	    bpf_xdp_load_bytes(context, packet->tcp_offset + packet->segment_bytes - sizeof(sack), &sack, sizeof(sack)) ||
	    sack.kind != OPTION_SACK || sack.length != sizeof(sack) - sizeof(sack.padding))
		return false;
	bool right = bpf_ntohl(sack.start) == challenge->sequence;
	__sync_val_compare_and_swap(&challenge->answer, ANSWER_NONE, right ? ANSWER_RIGHT : ANSWER_WRONG);
	return right;
}
