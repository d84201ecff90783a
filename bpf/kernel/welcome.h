/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides which SYNs of a listener under pressure get a place in the kernel's queue, and which a cookie. */
#pragma once

#include "admission/first_tries.h"
#include "kernel/annex.h"
#include "kernel/syn_queue.h"

enum welcome {
	WELCOME_COOKIE,
	WELCOME_PLACE,
	WELCOME_LATER, /* no answer, and a place for its repeat */
};

/* A cookie would give the connection larger segments than the client asks for. */
static __always_inline bool has_narrow_path(const struct packet *packet)
{
	return packet->options.mss && packet->options.mss < default_mss(packet);
}

static __always_inline bool cookie_may_fail(const struct packet *packet, const struct server *server)
{
	return has_narrow_path(packet) || packet->quirks & QUIRK_TINY || server->saves_syn;
}

/* The places that such a SYN leaves empty. It heeds no limit of the firewall's, which is then as with Linux alone. */
static __always_inline __u32 spare_beside_fragile(const struct visit *visit, const struct server *server)
{
	if (keeps_half_empty(visit, server))
		return server->backlog / 2 + 1;
	return server->saves_syn ? ordinary_spare(server) : server->backlog * 3 / 64 + 2;
}

/* `may_go_first` is false for a SYN that has asked for a place already, or whose twin got a cookie. */
static __noinline enum welcome welcome_syn(const struct visit *visit, const struct server *server, bool may_go_first)
{
	if (!listener_has(visit, LISTENER_FILLS_QUEUE))
		return WELCOME_COOKIE;
	const struct packet *packet = visit->packet;
	if (!cookie_may_fail(packet, server))
		return may_go_first && fills_queue(visit, server) && take_ordinary_place(server) ? WELCOME_PLACE : WELCOME_COOKIE;

	if (is_second_try(packet) && take_reserved_place(visit, server)) {
		leave_annex(queue_of(server), ANNEX_DEFERS);
		return WELCOME_PLACE;
	}
	if (may_go_first && take_place(server, spare_beside_fragile(visit, server)))
		return WELCOME_PLACE;
	/* Behind a limit, Linux drops a flood's excess too, and so gives each client more tries. */
	if (is_second_try(packet) || !(visit->load->firewall_limits_syns || enter_annex(server, ANNEX_DEFERS)))
		return WELCOME_COOKIE;
	note_first_try(packet);
	return WELCOME_LATER;
}
