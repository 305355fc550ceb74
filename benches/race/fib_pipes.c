/*
 * The access router one gets from stock DPDK: rte_sched with a subport for each node and a pipe for each
 * subscriber, of strict-priority classes. One lookup gives both route and pipe.
 *
 * Usage: fib_pipes EAL_ARGS -- BUFFERS TREE SUBPORTS ENQUEUE DEQUEUE
 *
 * It takes in ENQUEUE packets, and then sends up to DEQUEUE. TREE holds numbers: the bits a second of the
 * port, a node and a subscriber; the bytes that a pipe's bucket holds beyond a millisecond's; a class's limit; how
 * many classes there are, and each one's DSCP; how many subscribers there are, and each one's address. They
 * are dealt out to the subports in turn.
 *
 * Only one lcore may use a scheduler. Given a second, that one receives from every input and passes the
 * packets on by a ring, as in DPDK's qos_sched example.
 */
#include <inttypes.h>

#include <rte_ring.h>
#include <rte_sched.h>

#include "forward.h"

/* As Laneway's. */
#define BURST 128
#define RING_SIZE 4096
/* Long, so that the buckets shape and the classes' own limits do not. */
#define CLASS_PERIOD_MS 1000
/* A next hop is this bit, the subport, and the pipe in the bits below. */
#define ROUTED (1 << 30)
#define PIPE_BITS 20

struct tree {
	uint64_t port_rate, node_rate, subscriber_rate;
	unsigned slack, limit, subscribers, subports;
	uint8_t class_of[64];
};

struct router {
	struct tree tree;
	struct rte_fib *fib;
	struct rte_sched_port *sched;
	/* Only with two lcores. */
	struct rte_ring *ring;
};

/* Reads as far as the addresses. */
static void read_tree(FILE *file, struct tree *tree)
{
	unsigned classes, dscp;

	REQUIRE(fscanf(file, "%" SCNu64 " %" SCNu64 " %" SCNu64 " %u %u %u", &tree->port_rate, &tree->node_rate,
		&tree->subscriber_rate, &tree->slack, &tree->limit, &classes) == 6);
	for (unsigned i = 0; i < classes; i++) {
		REQUIRE(fscanf(file, "%u", &dscp) == 1 && dscp < RTE_DIM(tree->class_of));
		tree->class_of[dscp] = i;
	}
	REQUIRE(fscanf(file, "%u", &tree->subscribers) == 1);
}

static struct rte_sched_port *make_sched(const struct tree *tree)
{
	uint32_t pipes = rte_align32pow2((tree->subscribers + tree->subports - 1) / tree->subports);
	/* A lone subport stands for the port. */
	uint64_t node_rate = (tree->subports == 1 ? tree->port_rate : tree->node_rate) / 8;
	uint64_t pipe_rate = tree->subscriber_rate / 8;
	/* Its bucket holds 10 ms, to last while the other subports have their turns. */
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = node_rate, .tb_size = node_rate / 100 + tree->slack, .tc_period = CLASS_PERIOD_MS,
	};
	struct rte_sched_pipe_params pipe = {
		.tb_rate = pipe_rate, .tb_size = pipe_rate / 1000 + tree->slack, .tc_period = CLASS_PERIOD_MS,
		.tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1},
	};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe,
		.n_pipe_profiles = 1, .n_max_pipe_profiles = 1,
	};
	/* Sending advances rte_sched's clock: a bucket as fast as its port would not shape. */
	struct rte_sched_port_params params = {
		.name = "sched", .rate = 2 * tree->port_rate / 8, .mtu = 1522, .frame_overhead = 24,
		.n_subports_per_port = tree->subports, .n_pipes_per_subport = pipes, .subport_profiles = &profile,
		.n_subport_profiles = 1, .n_max_subport_profiles = 1,
	};

	for (int tc = 0; tc < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; tc++) {
		profile.tc_rate[tc] = node_rate;
		pipe.tc_rate[tc] = pipe_rate;
		subport.qsize[tc] = tree->limit;
	}
	struct rte_sched_port *sched = rte_sched_port_config(&params);

	REQUIRE(sched);
	for (unsigned i = 0; i < tree->subports; i++) {
		REQUIRE(rte_sched_subport_config(sched, i, &subport, 0) == 0);
		/* It costs time, and is only for the best-effort class, which is not used. */
		REQUIRE(rte_sched_subport_tc_ov_config(sched, i, false) == 0);
	}
	return sched;
}

static void add_subscribers(FILE *file, const struct tree *tree, struct rte_fib *fib, struct rte_sched_port *sched)
{
	for (unsigned i = 0; i < tree->subscribers; i++) {
		uint32_t address, subport = i % tree->subports, pipe = i / tree->subports;

		REQUIRE(fscanf(file, "%u", &address) == 1);
		REQUIRE(rte_fib_add(fib, address, 32, ROUTED | subport << PIPE_BITS | pipe) == 0);
		REQUIRE(rte_sched_pipe_config(sched, subport, pipe, 0) == 0);
	}
}

/* Returns how many of `pkts` are now ready for the scheduler. */
static unsigned receive(const struct router *router, uint16_t port, struct rte_mbuf **pkts, unsigned most)
{
	struct rte_ipv4_hdr *ip[BURST];
	uint32_t dst[BURST];
	uint64_t hop[BURST];
	unsigned n = receive_and_look_up(router->fib, port, most, pkts, ip, dst, hop), kept = 0;

	for (unsigned i = 0; i < n; i++) {
		if (!rewrite(pkts[i], ip[i], hop[i]))
			continue;
		rte_sched_port_pkt_write(router->sched, pkts[i], (hop[i] - ROUTED) >> PIPE_BITS,
			hop[i] % (1 << PIPE_BITS), router->tree.class_of[ip[i]->type_of_service >> 2], 0,
			RTE_COLOR_GREEN);
		pkts[kept++] = pkts[i];
	}
	return kept;
}

/* It waits for room, since a packet dropped at the ring would count as received and was never scheduled. */
static int feed_ring(void *argument)
{
	const struct router *router = argument;
	struct rte_mbuf *pkts[BURST];

	for (uint16_t port = 0;; port = (port + 1) % output) {
		unsigned n = receive(router, port, pkts, BURST);

		while (n && !rte_ring_sp_enqueue_bulk(router->ring, (void **)pkts, n, NULL))
			rte_pause();
	}
	return 0;
}

static void take_in(const struct router *router, unsigned most)
{
	struct rte_mbuf *pkts[BURST];
	unsigned n = most;

	if (!router->ring)
		n = receive(router, 0, pkts, most);
	while (router->ring && !rte_ring_sc_dequeue_bulk(router->ring, (void **)pkts, n, NULL))
		rte_pause();
	rte_sched_port_enqueue(router->sched, pkts, n);
}

/* Returns whether more may be ready. */
static bool send_out(struct rte_sched_port *sched, unsigned most)
{
	struct rte_mbuf *pkts[BURST];
	unsigned ready = rte_sched_port_dequeue(sched, pkts, most);

	transmit(pkts, ready);
	return ready == most;
}

int main(int argc, char **argv)
{
	int used = rte_eal_init(argc, argv);

	REQUIRE(used >= 0 && argc - used == 6);
	FILE *file = fopen(argv[used + 2], "r");
	struct router router = {.tree.subports = atoi(argv[used + 3])};
	int enqueue = atoi(argv[used + 4]), dequeue = atoi(argv[used + 5]);

	REQUIRE(file && router.tree.subports > 0);
	read_tree(file, &router.tree);
	start_ports(atoi(argv[used + 1]), POOL_CACHE);
	router.fib = make_fib(2 * router.tree.subscribers);
	router.sched = make_sched(&router.tree);
	add_subscribers(file, &router.tree, router.fib, router.sched);
	fclose(file);

	if (rte_lcore_count() > 1) {
		router.ring = rte_ring_create("ring", RING_SIZE, 0, RING_F_SP_ENQ | RING_F_SC_DEQ);
		REQUIRE(router.ring && rte_eal_remote_launch(feed_ring, &router, rte_get_next_lcore(-1, 1, 0)) == 0);
	}
	for (;;) {
		for (int left = enqueue; left > 0; left -= BURST)
			take_in(&router, RTE_MIN(left, BURST));
		for (int left = dequeue; left > 0 && send_out(router.sched, RTE_MIN(left, BURST));)
			left -= BURST;
	}
}
