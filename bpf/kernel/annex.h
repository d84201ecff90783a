/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Stands in for the places that syn_queue.h keeps empty. Linux alone would have given them to SYNs, so as many SYNs get
 * here what a cookie cannot give: a SYN-ACK that is repeated, or a place in the queue at their second try.
 */
#pragma once

#include "kernel/held_acks.h"
#include "kernel/server.h"
#include "replies/syn_ack.h"

/* Linux keeps an unanswered request for 7 s or more, so this errs on the side of the clients. */
#define ANNEX_STAY_MS 3000

/* They are counted apart, so that an ordinary flood leaves room for the second kind. */
enum annex_use {
	ANNEX_REPEATS,
	ANNEX_DEFERS,
};

/* A leaky bucket. It holds a whole backlog, for the real clients that pass through it in a burst. */
struct annex_load {
	__u32 time;
	__u32 level; /* each SYN adds ANNEX_STAY_MS */
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 2 * MAX_SYN_QUEUES);
	__type(key, __u64);
	__type(value, struct annex_load);
} annex_loads SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_ANNEXED_SYNS);
	__type(key, struct flow_key);
	__type(value, struct annexed_syn);
} annexed_syns SEC(".maps");

/* CPUs that race may lose a count, which admits one SYN more. */
VERIFIED_ALONE int enter_annex(const struct server *server, enum annex_use use)
{
	if (!server)
		return false;
	__u64 key = queue_of(server) + use;
	__u32 now = coarse_ms();
	struct annex_load *load = bpf_map_lookup_elem(&annex_loads, &key);
	if (!load) {
		struct annex_load first = { now, ANNEX_STAY_MS };
		return !bpf_map_update_elem(&annex_loads, &key, &first, BPF_ANY);
	}
	__u32 level = load->level, elapsed = now - load->time;
	/* Another CPU's clock reading may be just ahead. */
	if (elapsed && -elapsed > ANNEX_STAY_MS) {
		__u64 leaked = (__u64)elapsed * (server->backlog - MIN(server->half_open, server->backlog));
		load->level = level -= MIN(leaked, level);
		load->time = now;
	}
	if (level / ANNEX_STAY_MS >= MIN(server->backlog, MAX_ANNEXED_SYNS / 2))
		return false;
	load->level = level + ANNEX_STAY_MS;
	return true;
}

/* For a client that has answered, and so would have left Linux's queue. */
VERIFIED_ALONE int leave_annex(__u64 queue, enum annex_use use)
{
	__u64 key = queue + use;
	struct annex_load *load = bpf_map_lookup_elem(&annex_loads, &key);
	if (load) {
		__u32 level = load->level;
		load->level = level - MIN(level, ANNEX_STAY_MS);
	}
	return 0;
}

/* Has the agent repeat the SYN-ACK that is about to be made: agent/control/protection/repeats.ts. */
VERIFIED_ALONE int annex_syn(const struct server *server, const struct terms *terms, __u32 cookie, __u32 timestamp)
{
	struct visit resumed, *visit = &resumed;
	if (!server || !terms || !resume_visit(visit))
		return 0;
	const struct packet *packet = visit->packet;
	bool scales = packet->options.window_scale != NO_WINDOW_SCALE;
	struct annexed_syn *annexed = &visit->packet->annexed;
	*annexed = (struct annexed_syn){
		.queue = queue_of(server),
		.since = packet->now,
		.mss = own_mss(visit),
		.window = terms->window,
		.window_scale = scales ? terms->window_scale : NO_WINDOW_SCALE,
		.sack = packet->options.sack,
		.ecn = terms->ecn && asks_for_ecn(packet),
		.hop_limit = reply_hop_limit(packet),
		.tos = packet->way.tos,
	};
	describe_handshake(&annexed->awaited, packet);
	annexed->awaited.sequence++;
	annexed->awaited.acknowledgment = cookie + 1;
	annexed->awaited.timestamp_echo = timestamp;
	note_time(&visit->load->last_annexed_syn, packet->now);
	if (bpf_map_update_elem(&annexed_syns, &packet->flow, annexed, BPF_ANY))
		visit->counters->events[XDP_EVENT_SYN_NOT_ANNEXED]++;
	return 0;
}

/* For any further segment of the flow. */
static __always_inline void release_annexed_syn(const struct packet *packet)
{
	const struct annexed_syn *annexed = bpf_map_lookup_elem(&annexed_syns, &packet->flow);
	if (!annexed)
		return;
	leave_annex(annexed->queue, ANNEX_REPEATS);
	bpf_map_delete_elem(&annexed_syns, &packet->flow);
}

/* Such a SYN must get a cookie again. The kernel would reset a client that took the agent's repeat, sent meanwhile. */
VERIFIED_ALONE int repeats_annexed_syn(const struct packet *packet, __u32 last_annexed)
{
	if (!packet || !issued_lately(last_annexed, packet->now))
		return false;
	/* Linux 6.1 takes no key from a global function's argument. */
	struct flow_key flow = packet->flow;
	const struct annexed_syn *annexed = bpf_map_lookup_elem(&annexed_syns, &flow);
	return annexed && annexed->awaited.sequence == sequence_of(packet) + 1;
}

static __always_inline bool is_annexed(const struct visit *visit)
{
	return repeats_annexed_syn(visit->packet, visit->load->last_annexed_syn);
}
