/* What the peers have in common: IPv4 from the first ports to the last. */
#pragma once

#include <stdbool.h>
#include <stdlib.h>

#include <rte_ethdev.h>
#include <rte_fib.h>
#include <rte_ip.h>

#define REQUIRE(ok) do { if (!(ok)) rte_exit(1, "failed: %s\n", #ok); } while (0)
/* As Laneway's pools have. */
#define POOL_CACHE 512

static const uint8_t class_of_dscp[64] = {
	[46] = 0, [10] = 1, [18] = 2, [26] = 3, [34] = 4, [12] = 5, [20] = 6, [0] = 7,
};

static uint16_t output;

static inline void start_ports(unsigned buffers, unsigned cache)
{
	struct rte_eth_conf conf = {0};
	struct rte_mempool *pool =
		rte_pktmbuf_pool_create("pool", buffers, cache, 0, RTE_MBUF_DEFAULT_BUF_SIZE, 0);

	REQUIRE(pool);
	output = rte_eth_dev_count_avail() - 1;
	for (uint16_t port = 0; port <= output; port++) {
		REQUIRE(rte_eth_dev_configure(port, 1, 1, &conf) == 0);
		REQUIRE(rte_eth_rx_queue_setup(port, 0, 1024, 0, NULL, pool) == 0);
		REQUIRE(rte_eth_tx_queue_setup(port, 0, 1024, 0, NULL) == 0);
		REQUIRE(rte_eth_dev_start(port) == 0);
	}
}

/* An address that has no route gives 0. */
static inline struct rte_fib *make_fib(int routes)
{
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8, .max_routes = routes,
		.dir24_8 = {.nh_sz = RTE_FIB_DIR24_8_4B, .num_tbl8 = 512},
	};
	struct rte_fib *fib = rte_fib_create("fib", 0, &conf);

	REQUIRE(fib);
	return fib;
}

static inline struct rte_ipv4_hdr *ip_of(struct rte_mbuf *pkt)
{
	return rte_pktmbuf_mtod_offset(pkt, struct rte_ipv4_hdr *, RTE_ETHER_HDR_LEN);
}

/* Receives up to `most` packets, and gives each its header, its destination and its hop. */
static inline unsigned receive_and_look_up(struct rte_fib *fib, uint16_t port, unsigned most,
	struct rte_mbuf **pkts, struct rte_ipv4_hdr **ip, uint32_t *dst, uint64_t *hop)
{
	unsigned n = rte_eth_rx_burst(port, 0, pkts, most);

	for (unsigned i = 0; i < n; i++) {
		ip[i] = ip_of(pkts[i]);
		dst[i] = rte_be_to_cpu_32(ip[i]->dst_addr);
	}
	rte_fib_lookup_bulk(fib, dst, hop, n);
	return n;
}

/* Makes a packet ready for its next hop, or frees it and returns false. */
static inline bool rewrite(struct rte_mbuf *pkt, struct rte_ipv4_hdr *ip, uint64_t hop)
{
	static const uint8_t macs[12] = {2, 0, 0, 0, 1, 2, 2, 0, 0, 0, 1, 1};

	if (hop == 0 || ip->time_to_live <= 1 || rte_ipv4_cksum(ip)) {
		rte_pktmbuf_free(pkt);
		return false;
	}
	uint32_t sum = ip->hdr_checksum + RTE_BE16(0x0100);

	ip->time_to_live--;
	ip->hdr_checksum = sum + (sum >= 0xffff);
	memcpy(rte_pktmbuf_mtod(pkt, void *), macs, sizeof(macs));
	return true;
}

static inline void transmit(struct rte_mbuf **pkts, unsigned count)
{
	unsigned sent = rte_eth_tx_burst(output, 0, pkts, count);

	rte_pktmbuf_free_bulk(pkts + sent, count - sent);
}
