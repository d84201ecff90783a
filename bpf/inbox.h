/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Each worker has an inbox: a ring buffer for frames that AF_XDP cannot carry. It takes a frame of any size, in any
 * number of buffers, from any device, and asks nothing of the driver.
 */
#pragma once

#include "packet/packet.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_RINGBUF);
		__uint(max_entries, 1 << 16);
	});
} inboxes SEC(".maps");

struct inbox_record {
	__u32 frame_bytes;
	struct verdict verdict;
	__u8 frame[];
};

static __always_inline enum drop post_record(struct xdp_md *context, const struct packet *packet, void *inbox,
					     const __u32 record_bytes)
{
	struct inbox_record *record = bpf_ringbuf_reserve(inbox, record_bytes, 0);
	if (!record)
		return DROP_RX_RING_FULL;
	/* Clang folds a check of two bounds into one on a copy, from which older verifiers learn nothing. */
	__u64 last = packet->frame_bytes - 1;
	OPAQUE(last);
	if (last >= record_bytes - sizeof(*record) || bpf_xdp_load_bytes(context, 0, record->frame, last + 1)) {
		bpf_ringbuf_discard(record, 0);
		return DROP_OVERSIZED;
	}
	record->frame_bytes = last + 1;
	record->verdict = packet->verdict;
	bpf_ringbuf_submit(record, 0);
	return NO_DROP;
}

/* Copies the verdict and the frame to the flow's owner. Returns why it could not, or NO_DROP. */
VERIFIED_ALONE int post_to_inbox(struct xdp_md *context, const struct packet *packet, __u32 workers)
{
	if (!packet || !workers)
		return DROP_NO_SOCKET;
	__u32 owner = packet->verdict.owner_queue % workers;
	void *inbox = bpf_map_lookup_elem(&inboxes, &owner);
	if (!inbox)
		return DROP_NO_SOCKET;

	/* The verifier wants a constant size for each reservation. */
	__u32 needed = sizeof(struct inbox_record) + packet->frame_bytes;
	if (needed <= 256)
		return post_record(context, packet, inbox, 256);
	if (needed <= 1600)
		return post_record(context, packet, inbox, 1600);
	if (needed <= 4096)
		return post_record(context, packet, inbox, 4096);
	if (needed <= 12288)
		return post_record(context, packet, inbox, 12288);
	if (needed <= 32768)
		return post_record(context, packet, inbox, 32768);
	return post_record(context, packet, inbox, LARGEST_INBOX_RECORD);
}
