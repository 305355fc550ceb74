/*
 * The access router one gets from stock DPDK on one core: rte_sched with a subport for each node and a
 * pipe for each subscriber, of eight strict-priority classes. One lookup gives both route and pipe.
 *
 * Usage: fib_pipes EAL_ARGS -- BUFFERS TREE SUBPORTS ENQUEUE DEQUEUE
 *
 * It takes in ENQUEUE packets, and then sends up to DEQUEUE. TREE holds numbers: the bits a second of the
 * port, a node and a subscriber, a class's limit, how many subscribers there are, and each one's address.
 * They are dealt out to the subports in turn.
 */
#include <inttypes.h>

#include <rte_sched.h>

#include "forward.h"

/* As Laneway's. */
#define BURST 128
/* Laneway's buckets hold a millisecond at most, and four full frames. */
#define BUCKET(bytes_per_s) ((bytes_per_s) / 1000 + 4 * 1538)
/* Long, so that the buckets shape and the classes' own limits do not. */
#define CLASS_PERIOD_MS 1000
/* A next hop is this bit, the subport, and the pipe in the bits below. */
#define ROUTED (1 << 30)
#define PIPE_BITS 20

struct tree {
	uint64_t port_rate, node_rate, subscriber_rate;
	unsigned limit, subscribers, subports;
};

static struct rte_sched_port *make_sched(const struct tree *tree)
{
	uint32_t pipes = rte_align32pow2((tree->subscribers + tree->subports - 1) / tree->subports);
	/* A lone subport stands for the port. */
	uint64_t node_rate = (tree->subports == 1 ? tree->port_rate : tree->node_rate) / 8;
	uint64_t pipe_rate = tree->subscriber_rate / 8;
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = node_rate, .tb_size = BUCKET(node_rate), .tc_period = 10,
	};
	struct rte_sched_pipe_params pipe = {
		.tb_rate = pipe_rate, .tb_size = BUCKET(pipe_rate), .tc_period = CLASS_PERIOD_MS,
		.tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1},
	};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe,
		.n_pipe_profiles = 1, .n_max_pipe_profiles = 1,
	};
	struct rte_sched_port_params params = {
		.name = "sched", .rate = tree->port_rate / 8, .mtu = 1522, .frame_overhead = 24,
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

static void take_in(struct rte_fib *fib, struct rte_sched_port *sched, unsigned most)
{
	struct rte_mbuf *pkts[BURST];
	struct rte_ipv4_hdr *ip[BURST];
	uint32_t dst[BURST];
	uint64_t hop[BURST];
	unsigned n = receive_and_look_up(fib, most, pkts, ip, dst, hop), kept = 0;

	for (unsigned i = 0; i < n; i++) {
		if (!rewrite(pkts[i], ip[i], hop[i]))
			continue;
		rte_sched_port_pkt_write(sched, pkts[i], (hop[i] - ROUTED) >> PIPE_BITS, hop[i] % (1 << PIPE_BITS),
			class_of_dscp[ip[i]->type_of_service >> 2], 0, RTE_COLOR_GREEN);
		pkts[kept++] = pkts[i];
	}
	rte_sched_port_enqueue(sched, pkts, kept);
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
	struct tree tree = {.subports = atoi(argv[used + 3])};
	int enqueue = atoi(argv[used + 4]), dequeue = atoi(argv[used + 5]);

	REQUIRE(file && tree.subports > 0);
	REQUIRE(fscanf(file, "%" SCNu64 " %" SCNu64 " %" SCNu64 " %u %u", &tree.port_rate, &tree.node_rate,
		&tree.subscriber_rate, &tree.limit, &tree.subscribers) == 5);
	start_ports(atoi(argv[used + 1]), POOL_CACHE);
	struct rte_fib *fib = make_fib(2 * tree.subscribers);
	struct rte_sched_port *sched = make_sched(&tree);

	add_subscribers(file, &tree, fib, sched);
	fclose(file);

	for (;;) {
		for (int left = enqueue; left > 0; left -= BURST)
			take_in(fib, sched, RTE_MIN(left, BURST));
		for (int left = dequeue; left > 0 && send_out(sched, RTE_MIN(left, BURST));)
			left -= BURST;
	}
}
