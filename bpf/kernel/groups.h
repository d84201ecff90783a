/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Where a program picks among the sockets of a SO_REUSEPORT group, XDP's look-up finds another than the kernel will.
 * That matters only if they answer differently. The look-up spreads flows evenly, so a few SYNs show whether they do.
 */
#pragma once

#include "kernel/server.h"

#define MAX_MEMBERS 512

/* Whether this socket's SYN-ACK differs from that of the one before it on this CPU, in the same group. */
VERIFIED_ALONE int differs_from_last_member(struct packet *packet, const struct server *server)
{
	if (!packet || !server)
		return false;
	struct member now = {
		.group = server->group ^ packet->ipv6,
		.mark = server->sender.mark,
		.headers = server->user_mss << 16 | server->hop_limit << 8 | server->tos,
		.window = server->room.clamp ^ server->room.locked,
	};
	struct member last = packet->last_member;
	packet->last_member = now;
	return now.group == last.group && (now.mark ^ last.mark) | (now.headers ^ last.headers) | (now.window ^ last.window);
}

/* The empty places in the SYN queue of one of its sockets. */
VERIFIED_ALONE int room_of_member(__u64 group, __u32 index, __u32 most)
{
	struct tcp_sock *member;
	__u32 backlog, half_open;
	__u64 slot = group + bpf_core_field_offset(((struct sock_reuseport *)0)->socks) + index * sizeof(member);
	if (!COPY_FROM_KERNEL(&member, (void *)slot) || !COPY_FROM_KERNEL(&backlog, &sock_of(member)->sk_max_ack_backlog) ||
	    !COPY_FROM_KERNEL(&half_open, &member->inet_conn.icsk_accept_queue.qlen.counter))
		return most;
	return MIN(backlog - MIN(half_open, backlog), most);
}

static __always_inline bool can_read_group(const struct server *server)
{
	return may_copy_kernel_memory && server->group_size <= MAX_MEMBERS;
}

/* The length of the SYN queue that the SYN will join. Where a program picks it, the fullest stands for all. */
VERIFIED_ALONE int queue_length(const struct server *server)
{
	if (!server)
		return 0;
	if (!server->steered || !can_read_group(server))
		return server->half_open;
	__u32 room = server->backlog;
	for (__u32 index = 0; index < MAX_MEMBERS && index < server->group_size; index++)
		room = room_of_member(server->group, index, room);
	return server->backlog - room;
}
