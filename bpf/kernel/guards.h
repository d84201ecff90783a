/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Keeps from a server of the kernel's the SYN data that it may not be ready for: a replay, or an unsafe request. */
#pragma once

#include "cookies/fast_open.h"
#include "kernel/replay_memory.h"
#include "kernel/safe_http.h"
#include "packet/checksum.h"

/*
 * Makes the kernel give this SYN a normal handshake, whatever it holds for the flow. The cookie becomes the sum of its
 * words and then zeros, which leaves every checksum as it was, also one that is still to be offloaded.
 */
VERIFIED_ALONE int spoil_cookie(struct xdp_md *context, struct packet *packet)
{
	if (!packet)
		return false;
	__u32 at = packet->options.fast_open_at;
	__u16 spoilt[FAST_OPEN_COOKIE_BYTES / 2] = { fold(*(__u64 *)option_at(packet, at)) };
	return !bpf_xdp_store_bytes(context, packet->tcp_offset + sizeof(struct tcp_header) + at, spoilt, sizeof(spoilt));
}

/* Why the kernel must not take this SYN's data, as an enum fast_open_result, or NO_RESULT if it may. */
static __always_inline __u32 refuse_syn_data(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (!packet->data_bytes || packet->options.fast_open_bytes != FAST_OPEN_COOKIE_BYTES)
		return NO_RESULT;
	/* Whoever made the cookie: the kernel may have a key that XDP has not. */
	if (listener_has(visit, LISTENER_SAFE_HTTP) && (is_partial(packet) || !is_one_safe_request(context, packet)))
		return FAST_OPEN_RESULT_UNSAFE_REQUEST;
	if (!has_valid_cookie(packet))
		return NO_RESULT;
	enum sighting sighting = witness_syn(packet, &visit->settings->hash_key, REPLAY_WAYS);
	if (sighting == SIGHTING_NEW)
		return NO_RESULT;
	return sighting == SIGHTING_REPLAYED ? FAST_OPEN_RESULT_REPLAYED : FAST_OPEN_RESULT_REPLAY_MEMORY_FULL;
}

/* For each SYN on its way to the kernel. Returns what to count: `result`, unless a guard made a valid cookie fall back. */
static __always_inline __u32 guard_syn_data(struct xdp_md *context, const struct visit *visit, __u32 result)
{
	__u32 refusal = refuse_syn_data(context, visit);
	if (refusal == NO_RESULT)
		return result;
	spoil_cookie(context, visit->packet);
	return has_valid_cookie(visit->packet) ? refusal : result;
}

/*
 * The data of a fast open that broke a limit is delivered after the handshake, so a later copy of its SYN is a replay
 * too. One source can send any number of these, so they get only half of the memory.
 */
static __always_inline void remember_fallback(const struct visit *visit)
{
	if (visit->packet->data_bytes)
		witness_syn(visit->packet, &visit->settings->hash_key, REPLAY_WAYS / 2);
}
