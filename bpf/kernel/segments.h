/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A kernel listener's segments other than SYNs. All pass, except a few that would end a stateless handshake badly. */
#pragma once

#include "admission/listeners.h"
#include "cookies/handovers.h"
#include "kernel/challenges.h"
#include "kernel/held_acks.h"
#include "kernel/listener.h"
#include "kernel/pickups.h"
#include "packet/fragments.h"

static __always_inline bool is_plain_ack(struct packet *packet)
{
	waive_obstacle(packet);
	return (packet->tcp.flags & (TCP_SYN | TCP_RST | TCP_ACK)) == TCP_ACK && !(packet->quirks & QUIRK_FOR_KERNEL) &&
	       check_lengths(packet) == NO_DROP;
}

static __always_inline void note_kernel_reset(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	enum holds holding = kernel_holding(context, &packet->flow, packet->ipv6);
	if (holding != HOLDS_HANDSHAKE && holding != HOLDS_NOTHING)
		return;
	packet->now = precise_ms();
	hold_seats_after_reset(packet, source_bucket(visit), holding);
}

/* A stalled server's clients repeat their ACK for as long as Linux's cookie would last, which is twice as long. */
static __always_inline enum cookie_match match_own_cookie(struct packet *packet, const struct sip_key *key,
							  const struct listener_load *load)
{
	enum cookie_match match = match_syn_cookie(packet, key, false, false);
	return match == COOKIE_WRONG && issued_lately(load->last_stall, packet->now) ?
		       match_syn_cookie(packet, key, false, true) : match;
}

/* The ACK will come again, maybe long after the last cookie was issued. */
static __always_inline int drop_for_stall(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	note_time(&visit->load->last_stall, packet->now);
	note_time(&visit->load->last_syn_cookie, packet->now);
	note_time(&visit->ledger->last_kernel_cookie, packet->now);
	return drop(packet, DROP_ACCEPT_QUEUE_FULL);
}

VERIFIED_ALONE int match_kernel_cookie(struct xdp_md *context, struct packet *packet, const struct sip_key *key,
				       const struct listener_load *load, __u32 last_kernel_cookie)
{
	if (!packet || !load || !is_plain_ack(packet))
		return COOKIE_WRONG;
	read_options(packet, FRAME_OF(context));
	enum cookie_match match = issued_lately(load->last_linux_cookie, packet->now) ? match_linux_cookie(packet) : COOKIE_WRONG;
	if (match == COOKIE_WRONG && issued_lately(last_kernel_cookie, packet->now))
		match = match_own_cookie(packet, key, load);
	return match == COOKIE_WRONG || handed_over_within(packet, BATCH_MS) ? COOKIE_WRONG : match;
}

/* A client must not be able to spoil its own ACK, and so make the host look broken. */
static __always_inline bool kernel_should_take(struct xdp_md *context, const struct visit *visit)
{
	const struct packet *packet = visit->packet;
	return packet->tcp_offset - packet->ip_offset + sizeof(struct tcp_header) == fixed_header_bytes(packet) &&
	       !is_partial(packet) && !packet->options.authenticated && checksums_are_good(context, packet, visit->settings->flags);
}

/*
 * Linux's cookie counts only if XDP gave it. Our own tells its age by the echoed timestamp, which the client can lower
 * to answer for many spells at once. And the agent may have repeated either. So an old one does not count.
 */
static __always_inline void note_way_out(struct xdp_md *context, const struct packet *packet, const struct server *server)
{
	int tree = find_tree(&server->sender);
	if (tree == NO_TREE)
		return;
	if (server->needs_linux_cookie) {
		const struct issued_cookie *issued = acknowledged_cookie(packet);
		if (issued && packet->now - issued->time < SPELL_MS)
			weigh_for_egress(context, tree, issued->time);
	} else if (packet->verdict.round_trip && packet->verdict.round_trip < SPELL_MS) {
		weigh_for_egress(context, tree, precise_ms() - packet->verdict.round_trip);
	}
}

/* For what the agent may send to the client of this ACK. */
static __always_inline void find_way_back(struct xdp_md *context, const struct visit *visit, const struct server *server)
{
	int tree = find_tree(&server->sender);
	find_way(context, visit->packet, tree == NO_TREE ? visit->packet->ipv6 : tree);
	if (must_pass_firewall(visit))
		visit->packet->way.exit = EXIT_HOST;
}

static __always_inline int admit_cookie(struct xdp_md *context, const struct visit *visit, enum cookie_match match,
					bool was_held)
{
	struct packet *packet = visit->packet;
	const struct server *server = find_server(context, visit);
	if (!server || server->flow_exists)
		return XDP_PASS;
	/* The kernel would reset it. But a flow that the host sends elsewhere has no socket here either. */
	if (match == COOKIE_LATER_SEGMENT)
		return address_is_ceded(visit) || sparing_of(visit) ? XDP_PASS : drop(packet, DROP_EARLY_SEGMENT);
	if (source_is_denied(visit))
		return drop(packet, DROP_DENIED);
	if (!packet->data_bytes && !(packet->tcp.flags & TCP_FIN)) {
		note_time(&visit->load->last_held_ack, packet->now);
		find_way_back(context, visit, server);
		if (!hold_ack(packet))
			visit->counters->events[XDP_EVENT_ACK_NOT_HELD]++;
	}
	if (server->accept_queue_full)
		return drop_for_stall(visit);

	if (visit->ledger->egress.state == EGRESS_STATE_ON_TRIAL)
		note_way_out(context, packet, server);
	remember_handover(packet);
	forget_cookie(packet);
	if (!report_pickup(context, packet, visit->slot, note_tried_flow()))
		visit->counters->events[XDP_EVENT_PICKUP_LOST]++;
	note_action(packet, TRACE_ACTION_COOKIE_VERIFIED, STATELESS_REASON_NONE);
	visit->counters->events[XDP_EVENT_SYN_COOKIE_VERIFIED]++;
	/* Reassembly would lose the request that TC attaches to the segment. */
	if (is_partial(packet) && !server->needs_linux_cookie)
		keep_only_headers(context, packet);
	struct watch_set *watches = watches_of(visit);
	enum proof proof = proof_of(visit, server->needs_linux_cookie);
	/* An ACK that the agent asked for again would count one blocked client as many. */
	if (!was_held && free_watch(packet, watches, false) != NO_WATCH && sparing_of(visit) != SPARING_BLOCKED &&
	    kernel_should_take(context, visit)) {
		find_way_back(context, visit, server);
		begin_watch(context, packet, watches, WATCH_STAGE_ACKNOWLEDGED, proof);
	}
	return XDP_PASS;
}

/* `holding` is what the kernel holds for the flow, or NOT_LOOKED_UP. */
VERIFIED_ALONE int check_for_cookie(struct xdp_md *context, int holding)
{
	struct visit resumed, *visit = &resumed;
	if (!resume_visit(visit))
		return XDP_PASS;
	follow_watches(context, visit);
	bool was_held = issued_lately(visit->load->last_held_ack, visit->packet->now) && release_ack(visit->packet);
	if (issued_lately(visit->load->last_annexed_syn, visit->packet->now))
		release_annexed_syn(visit->packet);
	enum cookie_match match = match_kernel_cookie(context, visit->packet, &visit->settings->syn_cookie_key,
						      visit->load, visit->ledger->last_kernel_cookie);
	/* The kernel would reset a client whose first segment may yet get through. */
	if (visit->load->challenges && answers_challenge(context, visit->packet) && match != COOKIE_FIRST_SEGMENT)
		return drop(visit->packet, DROP_EARLY_SEGMENT);
	if (match == COOKIE_WRONG) {
		if (holding == NOT_LOOKED_UP)
			holding = kernel_holding(context, &visit->packet->flow, visit->packet->ipv6);
		if (holding == HOLDS_NOTHING)
			count_stray(visit);
		return XDP_PASS;
	}
	begin_trace(context, visit, (typeof(bpf_skb_load_bytes))bpf_xdp_load_bytes);
	int action = admit_cookie(context, visit, match, was_held);
	end_trace(visit);
	return action;
}

/*
 * For a first fragment that ends inside the TCP header. Returns whether it may pass as it is, as part of a connection.
 * A SYN never may, since it could wait for its other fragments until the flow has ended. What does not pass is made a
 * whole segment, where that can be done.
 */
VERIFIED_ALONE int screen_tiny_fragment(struct xdp_md *context)
{
	struct visit resumed, *visit = &resumed;
	if (!resume_visit(visit))
		return false;
	struct packet *packet = visit->packet;
	bool readable = read_partial_header(context, packet);
	bool harmless = hides_flags(packet) ? !source_is_denied(visit) && !listener_has(visit, LISTENER_SAFE_HTTP) : !is_syn(packet);
	enum holds holding = kernel_holding(context, &packet->flow, packet->ipv6);
	/* On a ceded address, the connection may be a container's. */
	if (harmless && (holding == HOLDS_CONNECTION || holding == HOLDS_HANDSHAKE || address_is_ceded(visit)))
		return true;
	if (readable)
		end_header_here(context, packet);
	return false;
}

static __noinline int serve_kernel_segment(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (packet->tcp.flags & TCP_RST && listener_has(visit, LISTENER_FAST_OPEN))
		note_kernel_reset(context, visit);
	int holding = visit->ledger->closed_flow_ms ? follow_used_flow(context) : NOT_LOOKED_UP;
	if (!visit->load->last_syn_cookie)
		return XDP_PASS;
	packet->now = coarse_ms();
	return issued_lately(visit->load->last_syn_cookie, packet->now) ? check_for_cookie(context, holding) : XDP_PASS;
}
