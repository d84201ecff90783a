/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the way that the host's routes give the answers to a packet. */
#pragma once

#include "admission/pressure.h"
#include "packet/parse.h"
#include "routing/tree.h"

/* An attempt holds one of the kernel's 1,024 entries for three seconds. */
#define NEIGHBOURS_WANTED_PER_SECOND 100

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_NEIGHBOURS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct neighbour_key);
	__type(value, struct neighbour);
} neighbours SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} wanted_neighbours SEC(".maps");

/* For gateways, then for peers on the link, whose addresses a flood can choose. */
static struct rate wanted_rates[2];

struct macs {
	__u16 destination[3];
	__u16 source[3];
};

static __always_inline bool same_mac(const __u16 *a, const __u16 *b)
{
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]));
}

static __always_inline const struct hop *hop_at(const struct routing *routing, __u64 index)
{
	OPAQUE(index);
	return &routing->hops[index % MAX_HOPS];
}

/* The first of the route's usual hops, from the one at `start` on, whose gateway is resolved or that needs none. */
VERIFIED_ALONE int find_usable_hop(const struct routing *routing, const struct packet *packet, __u32 start)
{
	if (!routing || !packet)
		return 0;
	const struct choice *route = &packet->choice;
#pragma nounroll
	for (__u32 step = 0; step < MAX_ROUTE_HOPS && step < route->usual; step++) {
		__u32 index = route->first + (start + step) % route->usual;
		const struct hop *hop = hop_at(routing, index);
		if (hop->gateway.state != NEIGHBOUR_STATE_UNKNOWN || hop->flags & HOP_ON_LINK)
			return index;
	}
	return route->first + start % route->usual;
}

/* Of several next hops, the one that the frame came from is known to work. Any other flow keeps to one by its hash. */
VERIFIED_ALONE int choose_hop(const struct routing *routing, const struct packet *packet, const struct macs *macs)
{
	if (!routing || !packet || !macs)
		return 0;
	const struct choice *route = &packet->choice;
#pragma nounroll
	for (__u32 offset = 0; offset < MAX_ROUTE_HOPS && offset < route->count; offset++)
		if (same_mac(hop_at(routing, route->first + offset)->gateway.mac, macs->source))
			return route->first + offset;
	__u32 hash = (packet->flow.remote_address[3] ^ packet->flow.remote_port) * 0x9e3779b1;
	return find_usable_hop(routing, packet, hash >> 16);
}

/* Fills in `packet->way.gateway`. Our frames bypass the kernel, so it must be told which neighbours they need. */
VERIFIED_ALONE int find_neighbour(struct packet *packet, const struct macs *macs)
{
	if (!packet || !macs)
		return false;
	struct hop *way = &packet->way;
	bool on_link = way->flags & HOP_ON_LINK;
	if (on_link) {
		__builtin_memcpy(way->key.address, packet->flow.remote_address, sizeof(way->key.address));
		/* Linux 6.1 takes no key from a function's argument. */
		struct neighbour_key key = way->key;
		struct neighbour *peer = bpf_map_lookup_elem(&neighbours, &key);
		if (peer)
			way->gateway = *peer;
	}
	bool known = way->gateway.state != NEIGHBOUR_STATE_UNKNOWN;
	bool trusted = way->gateway.state == NEIGHBOUR_STATE_CONFIRMED || same_mac(way->gateway.mac, macs->source);
	if (!trusted && !exceeds_rate(on_link ? &wanted_rates[1] : wanted_rates, coarse_ms(), NEIGHBOURS_WANTED_PER_SECOND))
		bpf_ringbuf_output(&wanted_neighbours, &way->key, sizeof(way->key), 0);
	return known;
}

/* Whether swapping the frame's MAC addresses already gives the link header that the route asks for. */
static __always_inline bool came_that_way(const struct packet *packet, const struct macs *macs, const __u32 *tags)
{
	const struct hop *way = &packet->way;
	if (!same_mac(way->gateway.mac, macs->source) || !same_mac(way->own_mac, macs->destination))
		return false;
	return way->exit != EXIT_HERE || (way->tags[0] == tags[0] && way->tags[1] == tags[1]);
}

/* Sets `packet->choice`. `routing` is NULL until the agent has published it. */
static __always_inline void find_route(const struct routing *routing, struct packet *packet, __u64 tree)
{
	OPAQUE(tree);
	if (routing)
		descend(routing, packet, &routing->routes[tree % ARRAY_SIZE(routing->routes)]);
	else
		packet->choice = (struct choice){ .kind = CHOICE_KIND_NOTHING };
}

/* Sets `packet->way`. With no route, or no neighbour yet, it leads back to where the frame came from. */
VERIFIED_ALONE int find_way(struct xdp_md *context, struct packet *packet, __u32 tree)
{
	if (!packet)
		return 0;
	struct hop *way = &packet->way;
	struct routing *routing = find_routing();
	packet->interface = context->ingress_ifindex;
	packet->tree = tree;
	find_route(routing, packet, tree);
	struct {
		struct macs macs;
		__u32 tags[MAX_VLAN_TAGS];
	} *link = peek(FRAME_OF(context), 0, sizeof(*link));
	if (!routing || !link || packet->choice.kind != CHOICE_KIND_HOPS) {
		*way = (struct hop){ .exit = EXIT_BACK };
		return 0;
	}

	struct macs macs = link->macs;
	__u32 tags[] = { packet->link_bytes > ETH_HLEN ? link->tags[0] : 0,
			 packet->link_bytes > ETH_HLEN + VLAN_TAG_BYTES ? link->tags[1] : 0 };
	*way = *hop_at(routing, packet->choice.count > 1 ? choose_hop(routing, packet, &macs) : packet->choice.first);
	if (way->flags & HOP_KEEPS_TAGS)
		__builtin_memcpy(way->tags, tags, sizeof(tags));
	if (way->exit == EXIT_HOST || way->exit == EXIT_BACK)
		return 0;
	if (came_that_way(packet, &macs, tags) || !find_neighbour(packet, &macs) || came_that_way(packet, &macs, tags))
		way->exit = EXIT_BACK;
	return 0;
}

/*
 * Makes the frame look as if the way's next hop had sent it, with no tunnel's header. Whoever answers it then has only
 * to swap the MAC addresses.
 */
VERIFIED_ALONE int rewrite_link_header(struct xdp_md *context, struct packet *packet)
{
	if (!packet)
		return false;
	struct {
		struct macs macs;
		__u32 tags[MAX_VLAN_TAGS];
	} link;
	const struct hop *way = &packet->way;
	__u32 link_bytes = packet->link_bytes;
	if (bpf_xdp_load_bytes(context, 0, &link, sizeof(link)))
		return false;
	if (way->exit != EXIT_BACK && way->exit != EXIT_HOST) {
		__builtin_memcpy(link.macs.destination, way->own_mac, ETH_ALEN);
		__builtin_memcpy(link.macs.source, way->gateway.mac, ETH_ALEN);
		__builtin_memcpy(link.tags, way->tags, sizeof(link.tags));
		link_bytes = ETH_HLEN + (way->tags[1] ? 2 * VLAN_TAG_BYTES : way->tags[0] ? VLAN_TAG_BYTES : 0);
	}

	int removed = packet->ip_offset - link_bytes;
	if (removed && bpf_xdp_adjust_head(context, removed))
		return false;
	packet->frame_bytes -= removed;
	packet->tcp_offset -= removed;
	packet->ip_offset = packet->link_bytes = link_bytes;
	__be16 type = packet->ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	__u64 last = link_bytes - sizeof(type) - 1;
	OPAQUE(last);
	return last < sizeof(link) && !bpf_xdp_store_bytes(context, 0, &link, last + 1) &&
	       !bpf_xdp_store_bytes(context, last + 1, &type, sizeof(type));
}

/* False if the driver's buffer has no room for the way's VLAN tags. */
static __always_inline bool take_way(struct xdp_md *context, struct packet *packet)
{
	return (packet->way.exit == EXIT_BACK && !is_wrapped(packet)) || rewrite_link_header(context, packet);
}

static __always_inline void describe_way(struct packet *packet)
{
	const struct hop *way = &packet->way;
	if (way->exit > EXIT_HERE)
		packet->verdict.interface_index = way->outlet;
	packet->verdict.route_mtu = way->mtu;
	packet->verdict.route_mss = way->mss;
	packet->verdict.hop_limit = way->hop_limit;
}
