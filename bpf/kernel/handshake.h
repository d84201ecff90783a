/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* At TC ingress, turns the ACK of our own SYN cookie, which XDP has admitted, into a connection of the kernel's. */
#pragma once

#include <linux/pkt_cls.h>

#include "kernel/segments.h"
#include "routing/tunnel.h"

/* Lets the programs and filters after ours see the packet. TCX_NEXT has the same value. */
#define TC_NEXT TC_ACT_UNSPEC
/* Ethernet, a VLAN tag, IPv6 in IPv6, and the longest TCP header. */
#define PULL_BYTES 166

struct bpf_tcp_req_attrs {
	__u32 rcv_tsval;
	__u32 rcv_tsecr;
	__u16 mss;
	__u8 rcv_wscale;
	__u8 snd_wscale;
	__u8 ecn_ok;
	__u8 wscale_ok;
	__u8 sack_ok;
	__u8 tstamp_ok;
	__u8 usec_ts_ok;
	__u8 reserved[3];
};

extern int bpf_sk_assign_tcp_reqsk(struct __sk_buff *skb, struct sock *listener, struct bpf_tcp_req_attrs *attributes,
				   int attributes_size) __ksym __weak;

VERIFIED_ALONE int read_ack(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet)
		return false;
	struct frame frame = FRAME_OF(skb);
	packet->frame_bytes = skb->len;
	return locate_innermost(packet, frame) == CONTENTS_TCP && read_tcp_header(packet, frame) &&
	       !is_partial(packet) && is_plain_ack(packet);
}

/* A driver may leave even the headers outside the part of the buffer that a program can read. */
static __always_inline void pull_headers(struct __sk_buff *skb, __u32 needed)
{
	struct frame frame = FRAME_OF(skb);
	if (!peek(frame, needed, 0))
		bpf_skb_pull_data(skb, MIN(skb->len, MAX(needed, PULL_BYTES)));
}

static __always_inline int shoot(struct packet *packet, enum drop reason)
{
	drop(packet, reason);
	return TC_ACT_SHOT;
}

static __always_inline int make_connection(struct __sk_buff *skb, const struct visit *visit, struct tcp_sock *listener)
{
	struct packet *packet = visit->packet;
	const struct verdict *verdict = &packet->verdict;
	if (accept_queue_is_full(listener))
		return shoot(packet, DROP_ACCEPT_QUEUE_FULL);

	struct net *net = sock_of(listener)->__sk_common.skc_net.net;
	struct room room;
	read_room(&room, listener, net);
	bool scaled = verdict->window_scale != NO_WINDOW_SCALE;
	struct bpf_tcp_req_attrs attributes = {
		.rcv_tsval = packet->options.timestamp,
		.rcv_tsecr = packet->options.timestamp_echo,
		.mss = MAX(verdict->mss, default_mss(packet)),
		.rcv_wscale = scaled ? own_window_scale(&room, visit->ledger->largest_receive_buffer, 0) : 0,
		.snd_wscale = scaled ? verdict->window_scale : 0,
		.ecn_ok = !!(verdict->flags & VERDICT_ECN),
		.wscale_ok = scaled,
		.sack_ok = !!(verdict->flags & VERDICT_SACK),
		/* The kernel would refuse them, and a client could so make the host look broken. */
		.tstamp_ok = packet->options.timestamp_bytes && net->ipv4.sysctl_tcp_timestamps,
	};
	if (bpf_sk_assign_tcp_reqsk(skb, (struct sock *)listener, &attributes, sizeof(attributes)))
		return shoot(packet, DROP_KERNEL_REFUSED);
	remember_handover_at(packet, IN_TC_OF(skb));
	return TC_NEXT;
}

static __always_inline int finish_handshake(struct __sk_buff *skb, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	pull_headers(skb, packet->tcp_offset + tcp_header_bytes(packet));
	read_options(packet, FRAME_OF(skb));
	enum cookie_match match = match_own_cookie(packet, &visit->settings->syn_cookie_key, visit->load);
	/* A second request for the same connection would lose the segment that carries it. */
	if (match != COOKIE_FIRST_SEGMENT || handed_over_at(packet, IN_TC_OF(skb), BATCH_MS))
		return TC_NEXT;

	struct bpf_sock *socket = find_socket(skb, &packet->flow, packet->ipv6);
	if (!socket)
		return TC_NEXT;
	struct tcp_sock *listener = socket->state == BPF_TCP_LISTEN ? bpf_skc_to_tcp_sock(socket) : NULL;
	int action = listener ? make_connection(skb, visit, listener) : TC_NEXT;
	bpf_sk_release(socket);
	return action;
}
