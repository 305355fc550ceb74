/*
 * All that Rust sees of DPDK. Its inline functions and the structs that change from release to
 * release stay behind these plain ones. Functions that return int give 0 or a negative errno.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct rte_mempool;
struct rte_fib;
struct rte_fib6;

/* The start of an rte_mbuf. memory.c asserts every offset against the installed headers. */
struct lw_mbuf {
	uint8_t *buf_addr;
	uint64_t hidden_iova;
	uint16_t data_off;
	uint16_t refcnt;
	uint16_t nb_segs;
	uint16_t port;
	uint64_t ol_flags;
	uint32_t packet_type;
	uint32_t pkt_len;
	uint16_t data_len;
	uint16_t hidden_offloads[6];
	uint16_t buf_len;
};

/* af_packet.c */
bool lw_kernel_interface_runs(unsigned index);

/* burst.c */
uint16_t lw_rx_burst(uint16_t port, uint16_t queue, struct lw_mbuf **mbufs, uint16_t count);
uint16_t lw_rx_short_burst(uint16_t port, uint16_t queue, struct lw_mbuf **mbufs, uint16_t count);
uint16_t lw_tx_burst(uint16_t port, uint16_t queue, struct lw_mbuf **mbufs, uint16_t count);
uint16_t lw_tx_padded_burst(uint16_t port, uint16_t queue, struct lw_mbuf **mbufs, uint16_t count);

/* eal.c */
int lw_eal_init(int argc, char **argv);
int lw_errno(void);
const char *lw_library_version(void);
/* 2211 for 22.11. */
int lw_header_release(void);
int lw_thread_register(void);
void lw_thread_unregister(void);
uint64_t lw_tsc(void);
uint64_t lw_tsc_hz(void);

/* memory.c */
struct rte_mempool *lw_pool_create(const char *name, unsigned count, unsigned cache,
				   uint16_t frame_room, int socket, bool for_dma);
unsigned lw_pool_in_use(const struct rte_mempool *pool);
int lw_alloc_bulk(struct rte_mempool *pool, struct lw_mbuf **mbufs, unsigned count);
void lw_free_bulk(struct lw_mbuf **mbufs, unsigned count);
int lw_join_pieces(struct lw_mbuf *mbuf);

/* missed.c */
void lw_missed_note_option(int fd, int level, int name);
/* Gives a port that has just started the sockets that its driver has opened. */
void lw_missed_claim(uint16_t port);
void lw_missed_forget(uint16_t port);
uint64_t lw_missed_in_all(uint16_t port, uint64_t by_driver);

/* pages.c */
void *lw_pages_reserve(size_t bytes, int node);
void lw_pages_release(void *start, size_t bytes);
void lw_trim_heap(void);

/* port.c */
struct lw_port_info {
	const char *driver;
	int socket;
	/* The fastest that the link can be; 0 if unknown. */
	uint32_t top_megabits;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t min_mtu;
	uint16_t max_mtu;
	bool has_rss;
	bool has_fast_free;
	uint8_t mac[6];
};

struct lw_port_setup {
	uint16_t rx_queues;
	uint16_t tx_queues;
	uint16_t mtu;
	bool rss;
	bool fast_free;
	bool vlan_filter;
};

struct lw_link {
	bool up;
	/* 0 if unknown. */
	uint32_t megabits;
};

struct lw_port_losses {
	uint64_t missed;
	uint64_t no_buffer;
	uint64_t rx_errors;
	uint64_t tx_errors;
};

int lw_device_probe(const char *devargs);
int lw_port_find(const char *name, uint16_t *port);
int lw_port_remove(uint16_t port);
int lw_port_info(uint16_t port, struct lw_port_info *info);
int lw_port_fit_descriptors(uint16_t port, uint16_t *rx, uint16_t *tx);
int lw_port_configure(uint16_t port, const struct lw_port_setup *setup);
int lw_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t descriptors, struct rte_mempool *pool);
int lw_tx_queue_setup(uint16_t port, uint16_t queue, uint16_t descriptors);
int lw_port_start(uint16_t port);
int lw_port_mac(uint16_t port, uint8_t *mac);
int lw_port_set_mac(uint16_t port, const uint8_t *mac);
int lw_port_accept_all(uint16_t port);
int lw_port_accept_multicast(uint16_t port);
/* `macs` holds `count` addresses of six bytes. */
int lw_port_join_groups(uint16_t port, const uint8_t *macs, uint32_t count);
int lw_port_accept_vlan(uint16_t port, uint16_t vlan, bool on);
int lw_port_set_mtu(uint16_t port, uint16_t mtu);
int lw_port_set_flow_control(uint16_t port, bool on);
int lw_port_link(uint16_t port, struct lw_link *link);
int lw_port_losses(uint16_t port, struct lw_port_losses *losses);
void lw_port_close(uint16_t port);

/* reset.c */
int lw_port_listen_for_reset(uint16_t port);
bool lw_port_wants_reset(uint16_t port);
int lw_port_reset(uint16_t port);
void lw_run_timers(void);

/* fib.c, which only the tests use */
struct lw_fib_setup {
	const char *name;
	int socket;
	uint32_t routes;
	/* Tables of 256 entries, for prefixes longer than 24 bits. */
	uint32_t subtables;
	uint32_t default_hop;
	/* Entries of four bytes, not two. */
	bool wide;
};

struct rte_fib *lw_fib4_create(const struct lw_fib_setup *setup);
int lw_fib4_add(struct rte_fib *fib, uint32_t prefix, uint8_t length, uint32_t hop);
void lw_fib4_lookup(struct rte_fib *fib, const uint32_t *addresses, uint64_t *hops, unsigned count);
void lw_fib4_free(struct rte_fib *fib);
struct rte_fib6 *lw_fib6_create(const struct lw_fib_setup *setup);
int lw_fib6_add(struct rte_fib6 *fib, const uint8_t *prefix, uint8_t length, uint32_t hop);
void lw_fib6_lookup(struct rte_fib6 *fib, const uint8_t *addresses, uint64_t *hops, unsigned count);
void lw_fib6_free(struct rte_fib6 *fib);
