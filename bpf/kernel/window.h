/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The window and its scale that Linux would offer for a listening socket: tcp_select_initial_window(). */
#pragma once

#include "kernel/sockets.h"
#include "packet/options.h"
#include "replies/mss.h"

#define SOCK_RCVBUF_LOCK 2

/* What a connection of the socket may offer as window. */
struct room {
	__u32 initial;
	__u32 grown; /* by tcp_rmem */
	__u32 locked; /* by SO_RCVBUF, or 0 */
	__u32 clamp; /* TCP_WINDOW_CLAMP, or 0 */
};

/* The part of the receive buffer that Linux offers as window: tcp_full_space(). */
static __always_inline __u32 full_space(struct tcp_sock *listener, struct net *net)
{
	__u32 buffer = sock_of(listener)->sk_rcvbuf;
	if (bpf_core_field_exists(listener->scaling_ratio))
		return (__u64)buffer * listener->scaling_ratio >> 8;
	int shift = net->ipv4.sysctl_tcp_adv_win_scale;
	return shift <= 0 ? buffer >> (-shift & 31) : buffer - (buffer >> (shift & 31));
}

static __always_inline void read_room(struct room *room, struct tcp_sock *listener, struct net *net)
{
	struct sock *socket = sock_of(listener);
	bool locked = BPF_CORE_READ_BITFIELD(socket, sk_userlocks) & SOCK_RCVBUF_LOCK;
	room->initial = full_space(listener, net);
	room->grown = net->ipv4.sysctl_tcp_rmem[2];
	room->locked = locked ? room->initial : 0;
	room->clamp = listener->window_clamp;
}

/*
 * The kernel drops what a client sends beyond its first window, and the client then waits for a timeout. It rounds
 * that down to the client's segments, which leaves at least half. No first flight fills a whole STATELESS_WINDOW.
 */
VERIFIED_ALONE int first_window(const struct room *room, __u32 route_window)
{
	if (!room)
		return 0;
	__u32 space = at_most(room->initial, room->clamp ?: route_window);
	return space < STATELESS_WINDOW ? (space + 1) / 2 : STATELESS_WINDOW;
}

/* No cookie records it, so it is worked out again when the ACK comes. */
VERIFIED_ALONE int own_window_scale(const struct room *room, __u32 largest_receive_buffer, __u32 route_window)
{
	if (!room)
		return 0;
	__u32 space = MAX(MAX(room->initial, room->grown), largest_receive_buffer);
	space = at_most(at_most(space, room->clamp ?: route_window), room->locked);
	int scale = 0;
#pragma nounroll
	while (scale < MAX_WINDOW_SCALE && space >> scale > 0xffff)
		scale++;
	return scale;
}
