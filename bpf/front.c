/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The programs. docs/internals/xdp.md lists what becomes of each kind of packet. */

#include "engine/flows.h"
#include "engine/listener.h"
#include "kernel/probe.h"
#include "kernel/segments.h"
#include "packet/icmp.h"
#include "short_path.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* Whether the options are none or just aligned Timestamps, as on nearly every segment after the handshake. */
static __always_inline bool has_everyday_options(const struct packet *packet, struct frame frame)
{
	__u32 bytes = tcp_header_bytes(packet) - sizeof(struct tcp_header);
	__be32 *first = peek(frame, packet->tcp_offset + sizeof(struct tcp_header), sizeof(*first));
	return !bytes || (bytes == 12 && first && *first == bpf_htonl(0x0101080a));
}

static __always_inline int serve_listener(struct xdp_md *context, const struct visit *visit, bool known_flow)
{
	struct packet *packet = visit->packet;
	enum drop waived = listener_has(visit, LISTENER_KERNEL) ? waive_obstacle(packet) : NO_DROP;
	enum drop fault = check_lengths(packet);
	if (fault != NO_DROP)
		return drop(packet, waived == NO_DROP ? fault : waived);
	bool from_group = is_from_group(FRAME_OF(context));
	if (has_bad_source(packet) || (!listener_has(visit, LISTENER_KERNEL) && (from_group || is_for_group(FRAME_OF(context)))))
		return drop(packet, DROP_BAD_SOURCE);
	packet->quirks |= from_group * QUIRK_FOR_KERNEL;

	packet->now = coarse_ms();
	packet->verdict.listener = visit->slot;
	read_options(packet, FRAME_OF(context));
	if (!is_syn(packet))
		return known_flow ? serve_known_segment(context, visit) : serve_unknown_segment(context, visit);

	if (packet->tcp.flags & (TCP_FIN | TCP_RST))
		return drop(packet, DROP_BAD_FLAGS);
	if (source_is_denied(visit))
		return drop(packet, DROP_DENIED);
	if (listener_has(visit, LISTENER_KERNEL))
		return serve_kernel_syn(context);
	return serve_engine_syn(context, visit, known_flow);
}

/* A known flow needs its listener only for a segment that may open it anew. Its listener may be gone. */
static __always_inline bool may_reopen(struct visit *visit, struct frame frame)
{
	bool syn = is_syn(visit->packet);
	bool unproven = visit->packet->unproven;
	if (!syn && !unproven && has_everyday_options(visit->packet, frame))
		return false;
	return find_listener(visit) && !listener_has(visit, LISTENER_KERNEL) &&
	       (syn || unproven || listener_has(visit, LISTENER_TCPCT));
}

/* Finds the way back. False if the host would refuse the packet for having come by a tunnel that is not on that way. */
static __always_inline bool find_way_in(struct xdp_md *context, struct packet *packet)
{
	find_way(context, packet, packet->ipv6);
	__u32 tunnel = is_wrapped(packet) ? packet->tunnel.only_back_by : 0;
	return !tunnel || tunnel == packet->way.key.device;
}

static __always_inline int serve_tcp(struct xdp_md *context, struct visit *visit, bool known_flow)
{
	struct packet *packet = visit->packet;
	if (known_flow) {
		if (!may_reopen(visit, FRAME_OF(context))) {
			enum drop fault = check_lengths(packet);
			return fault == NO_DROP ? deliver(context, packet, VERDICT_KIND_SEGMENT) : drop(packet, fault);
		}
	} else if (!find_listener(visit)) {
		return XDP_PASS;
	} else if (listener_has(visit, LISTENER_KERNEL) && is_standby(context, visit)) {
		return XDP_PASS; /* the bond knows whether it has failed over since the agent last looked */
	} else if (listener_has(visit, LISTENER_KERNEL) && ends_inside_header(packet) && screen_tiny_fragment(context)) {
		return XDP_PASS;
	} else if (listener_has(visit, LISTENER_KERNEL) && !is_syn(packet)) {
		return serve_kernel_segment(context, visit);
	} else if (!listener_has(visit, LISTENER_KERNEL) && is_for_other_host(context)) {
		return XDP_PASS;
	} else if (!find_way_in(context, packet)) {
		return XDP_PASS;
	}

	begin_trace(context, visit, (typeof(bpf_skb_load_bytes))bpf_xdp_load_bytes);
	int action = serve_listener(context, visit, known_flow);
	if (action == XDP_TX && is_standby(context, visit))
		action = drop(packet, DROP_STANDBY_MEMBER);
	end_trace(visit);
	return action;
}

/* Reads as far as the flow that the frame belongs to, or for an ICMP error the flow that it quotes. */
VERIFIED_ALONE int classify(struct xdp_md *context, struct packet *packet)
{
	if (!packet)
		return CONTENTS_OTHER;
	struct frame frame = FRAME_OF(context);
	packet->frame_bytes = bpf_xdp_get_buff_len(context);
	enum contents contents = locate_innermost(packet, frame);
	if (contents == CONTENTS_TCP)
		return read_tcp_header(packet, frame) ? contents : CONTENTS_OTHER;
	if (contents == CONTENTS_ICMP)
		return read_quoted_flow(packet, frame) ? contents : CONTENTS_OTHER;
	return contents;
}

static __always_inline int serve_frame(struct xdp_md *context)
{
	struct visit visit;
	if (!begin_visit(&visit))
		return XDP_PASS;
	struct packet *packet = visit.packet;
	enum contents contents = classify(context, packet);
	if (contents == CONTENTS_HIDDEN)
		return drop(packet, DROP_HEADER_CHAIN);
	if (contents == CONTENTS_OTHER || !port_is_watched(&visit) || is_for_upper_device(context, &visit))
		return XDP_PASS;
	if (contents == CONTENTS_TCP && may_take_short_path(&visit)) {
		int action = take_short_path(context);
		if (action != TAKES_LONG_PATH)
			return action;
	}

	struct flow_state *flow = find_flow(&visit);
	if (flow && !find_way_in(context, packet))
		return XDP_PASS;
	if (flow && !flow_admits(flow, packet, contents == CONTENTS_TCP))
		return drop(packet, DROP_UNPROVEN_FLOW);
	packet->verdict = (struct verdict){ .owner_queue = UNCLAIMED };
	if (flow) {
		packet->verdict.owner_queue = *(volatile __u32 *)&flow->owner_queue;
		packet->unproven = flow->ack_range;
	}
	if (contents == CONTENTS_ICMP)
		return flow ? deliver(context, packet, VERDICT_KIND_ICMP) : XDP_PASS;
	return serve_tcp(context, &visit, flow);
}

SEC("xdp")
int tfoctl_front(struct xdp_md *context)
{
	int action = serve_frame(context);
	return action == POSTED_TO_INBOX ? XDP_DROP : action;
}

SEC("xdp")
int tfoctl_probe(struct xdp_md *context)
{
	struct probe *probe = peek(FRAME_OF(context), 0, sizeof(*probe));
	if (probe)
		run_probe(context, probe);
	return XDP_DROP;
}

/* Without CAP_SYS_ADMIN, libbpf 1.1 refuses a whole object that names a kernel function which is not there. */
#ifndef WITHOUT_INGRESS
#include "kernel/handshake.h"

SEC("tc")
int tfoctl_ingress(struct __sk_buff *skb)
{
	__u32 now = coarse_ms();
	const struct ledger *shared = entry(&ledger, 0);
	if (!shared || !issued_lately(shared->last_kernel_cookie, now))
		return TC_NEXT;
	pull_headers(skb, MIN(skb->len, PULL_BYTES));
	struct visit visit;
	if (!begin_visit(&visit) || !read_ack(skb, visit.packet) || !port_is_watched(&visit))
		return TC_NEXT;
	if (!find_listener(&visit) || !listener_has(&visit, LISTENER_KERNEL))
		return TC_NEXT;
	visit.packet->now = now;
	return issued_lately(visit.load->last_syn_cookie, now) ? finish_handshake(skb, &visit) : TC_NEXT;
}
#endif
