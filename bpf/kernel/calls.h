/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Wakes the agent, which so need not poll. A call that is lost only waits for the agent's next round. */
#pragma once

#include "maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} calls SEC(".maps");

VERIFIED_ALONE int call_agent(struct xdp_md *context, const struct packet *packet, __u32 wants_priming)
{
	struct call *call = packet ? bpf_ringbuf_reserve(&calls, sizeof(*call), 0) : NULL;
	if (!call)
		return 0;
	call->flow = packet->flow;
	call->interface_index = context->ingress_ifindex;
	call->wants_priming = wants_priming;
	bpf_ringbuf_submit(call, 0);
	return 0;
}
