/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * A client repeats a Fast Open SYN without cookie or data, and a queue on the path can deliver the two together. The
 * first has no connection to show yet. A SYN cookie for the second would overtake its SYN-ACK, and the client, having
 * taken the wrong sequence number, would be reset after its request was delivered.
 */
#pragma once

#include "maps.h"

#define RECENT_FAST_OPEN_BITS 10
/* Less than a client's first timeout, so the repeat of a SYN that was lost after XDP is answered. */
#define REPEAT_MS 500
/* Covers the repeats after one, three and seven seconds. */
#define LATE_REPEAT_MS 8000
/* They go round pressure, and a full listener makes no flow that would limit them. */
#define MAX_LATE_REPEATS 8

struct recent_fast_open {
	__u32 tag;
	__u32 time;
	__u32 late_repeats;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << RECENT_FAST_OPEN_BITS);
	__type(key, __u32);
	__type(value, struct recent_fast_open);
} recent_fast_opens SEC(".maps");

/* Needs no key: to aim at another client's tag takes its sequence number. */
static __always_inline __u32 syn_tag(const struct packet *packet)
{
	const struct flow_key *flow = &packet->flow;
	__u32 ports = (__u32)flow->local_port << 16 | flow->remote_port;
	return ((packet->tcp.sequence ^ flow->remote_address[3]) * 0x9e3779b1 ^ ports) * 0x9e3779b1;
}

static __always_inline struct recent_fast_open *recent_fast_open(__u32 tag)
{
	return entry(&recent_fast_opens, tag >> (32 - RECENT_FAST_OPEN_BITS));
}

static __always_inline void remember_tag(__u32 tag)
{
	struct recent_fast_open *recent = recent_fast_open(tag);
	if (recent)
		*recent = (struct recent_fast_open){ tag, coarse_ms(), 0 };
}

static __always_inline bool tag_is_recent(__u32 tag, __u32 now, __u32 span_ms)
{
	struct recent_fast_open *recent = recent_fast_open(tag);
	return recent && recent->tag == tag && now - recent->time <= span_ms;
}

static __always_inline void remember_passed_syn(const struct packet *packet)
{
	remember_tag(syn_tag(packet));
}

/* With its data or without: a path may also deliver one SYN twice. */
static __always_inline bool follows_its_twin(const struct packet *packet)
{
	return tag_is_recent(syn_tag(packet), packet->now, REPEAT_MS);
}

static __always_inline bool repeats_passed_syn(const struct packet *packet)
{
	return !packet->data_bytes && follows_its_twin(packet);
}

static __always_inline bool may_repeat_passed_syn(const struct packet *packet)
{
	return !packet->data_bytes && tag_is_recent(syn_tag(packet), packet->now, LATE_REPEAT_MS);
}

/* A stalled engine may not have read the first yet, so it must be the one to answer this too. */
static __always_inline bool repeats_passed_syn_late(const struct packet *packet)
{
	if (!may_repeat_passed_syn(packet))
		return false;
	struct recent_fast_open *recent = recent_fast_open(syn_tag(packet));
	return recent && recent->late_repeats++ < MAX_LATE_REPEATS;
}

/*
 * The other order: a fast open over a limit got a SYN cookie. Its repeats must get one too, or the kernel
 * would reset the client for acknowledging the first answer. The table holds these under the tag's complement.
 */
static __always_inline void remember_declined(const struct packet *packet)
{
	remember_tag(~syn_tag(packet));
}

static __always_inline bool was_declined(const struct packet *packet)
{
	return tag_is_recent(~syn_tag(packet), packet->now, LATE_REPEAT_MS);
}

static __always_inline bool repeats_declined(const struct packet *packet)
{
	return !packet->data_bytes && was_declined(packet);
}
