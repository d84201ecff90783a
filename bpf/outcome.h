/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Counts what became of a packet, reports it to `tfoctl trace`, and hands frames to the engine. */
#pragma once

#include "engine/claims.h"
#include "hooks.h"
#include "inbox.h"
#include "maps.h"
#include "packet/parse.h"

#define TRACE_NO_ACTION TRACE_ACTION_COUNT
#define NO_RESULT TRACE_NO_RESULT
/* An outcome beside the XDP actions: an engine has its copy, so the frame itself is freed. */
#define POSTED_TO_INBOX (XDP_REDIRECT + 1)

static __always_inline void note_action(struct packet *packet, enum trace_action action, __u8 reason)
{
	packet->trace.action = action;
	packet->trace.reason = reason;
}

VERIFIED_ALONE int drop(struct packet *packet, enum drop reason)
{
	__u64 *count = entry(&drops, reason);
	if (count)
		++*count;
	if (packet)
		note_action(packet, TRACE_ACTION_DROPPED, reason);
	return XDP_DROP;
}

static __always_inline void count_fast_open(const struct visit *visit, __u32 result)
{
	visit->packet->trace.fast_open = result;
	if (result < FAST_OPEN_RESULT_COUNT)
		visit->counters->fast_open[result]++;
}

/* Decides whether this packet is sampled. If so, `load` copies it before a reply can overwrite it. */
static __always_inline void begin_trace(void *context, const struct visit *visit, typeof(bpf_skb_load_bytes) load)
{
	struct packet *packet = visit->packet;
	__u32 every = visit->ledger->trace_every;
	if (!every || bpf_get_prandom_u32() % every)
		return;

	struct trace_record *trace = &packet->trace;
	__u64 bytes = MIN(packet->frame_bytes, TRACE_SNAP_BYTES);
	OPAQUE(bytes);
	/* Linux 6.1 learns no lower bound from a comparison with 0. */
	if (bytes < ETH_HLEN || bytes > TRACE_SNAP_BYTES || load(context, 0, trace->request, bytes))
		return;
	packet->traced = true;
	trace->flow = packet->flow;
	trace->listener = visit->slot;
	trace->action = TRACE_NO_ACTION;
	trace->fast_open = TRACE_NO_RESULT;
	trace->request_length = MIN(packet->frame_bytes, 0xffff);
	trace->reply_length = 0;
}

static __always_inline void end_trace(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (!packet->traced || packet->trace.action == TRACE_NO_ACTION)
		return;
	if (bpf_ringbuf_output(&trace_events, &packet->trace, sizeof(packet->trace), 0))
		visit->counters->events[XDP_EVENT_TRACE_LOST]++;
}

/* False, with the frame untouched, if the queue has no socket or the driver left no room for the verdict. */
static __always_inline bool redirect_to_socket(struct xdp_md *context, const struct packet *packet, __u32 first_socket)
{
	__u32 queue = context->rx_queue_index;
	if (queue >= MAX_QUEUES || bpf_redirect_map(&sockets, first_socket + queue, XDP_DROP) != XDP_REDIRECT ||
	    bpf_xdp_adjust_head(context, -(int)sizeof(struct verdict)))
		return false;
	struct verdict *verdict = (void *)(long)context->data;
	if ((void *)(verdict + 1) <= (void *)(long)context->data_end)
		*verdict = packet->verdict;
	return true;
}

/* Sends the frame to an engine, with `packet->verdict` in front of it. */
VERIFIED_ALONE int hand_off(struct xdp_md *context, struct packet *packet, enum verdict_kind kind)
{
	if (!packet)
		return XDP_ABORTED;
	struct hook hook = hook_of(context);
	if (packet->verdict.owner_queue == UNCLAIMED) {
		__u32 queue = context->rx_queue_index;
		packet->verdict.owner_queue = hook.workers > 1 ? claim_queue(packet, queue) : queue;
	}
	packet->verdict.kind = kind;
	packet->verdict.interface_index = packet->verdict.interface_index ?: hook.interface_index;
	if (!(hook.flags & HOOK_INBOX) && redirect_to_socket(context, packet, hook.first_socket))
		return XDP_REDIRECT;
	enum drop fault = post_to_inbox(context, packet, hook.workers);
	return fault == NO_DROP ? POSTED_TO_INBOX : drop(packet, fault);
}
