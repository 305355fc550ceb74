/* Frames that Linux dropped because a port's ring was full, which DPDK's drivers leave out. */
#include <linux/if_packet.h>
#include <linux/if_xdp.h>
#include <linux/rtnetlink.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <rte_ethdev.h>

#include "shim.h"

#define NO_PORT RTE_MAX_ETHPORTS

/* A socket on which a driver receives. */
struct ring {
	TAILQ_ENTRY(ring) link;
	int fd;
	/* Tells the socket from a later file with the same number. */
	ino_t inode;
	bool is_xdp;
	uint16_t port;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static TAILQ_HEAD(, ring) rings = TAILQ_HEAD_INITIALIZER(rings);
/* What Linux has told of each port so far. */
static uint64_t known[RTE_MAX_ETHPORTS];

static ino_t inode_of(int fd)
{
	struct stat file;

	return fstat(fd, &file) == 0 ? file.st_ino : 0;
}

void lw_missed_note_option(int fd, int level, int name)
{
	bool is_xdp = level == SOL_XDP && name == XDP_RX_RING;
	/* libpcap makes only an RX ring, and the pcap driver reports its drops. */
	bool is_af_packet = level == SOL_PACKET && name == PACKET_TX_RING;
	struct ring *ring = is_xdp || is_af_packet ? malloc(sizeof(*ring)) : NULL;

	if (!ring)
		return;
	*ring = (struct ring){.fd = fd, .inode = inode_of(fd), .is_xdp = is_xdp, .port = NO_PORT};
	pthread_mutex_lock(&lock);
	TAILQ_INSERT_TAIL(&rings, ring, link);
	pthread_mutex_unlock(&lock);
}

static bool is_driver(const struct rte_eth_dev_info *device, const char *name)
{
	return device->driver_name && strcmp(device->driver_name, name) == 0;
}

static bool is_bound_to(int fd, unsigned interface)
{
	struct sockaddr_ll address;
	socklen_t size = sizeof(address);

	return getsockname(fd, (struct sockaddr *)&address, &size) == 0 &&
	       (unsigned)address.sll_ifindex == interface;
}

void lw_missed_claim(uint16_t port)
{
	struct rte_eth_dev_info device;
	struct ring *ring;

	if (rte_eth_dev_info_get(port, &device) < 0)
		return;
	/* Two ports may share an interface. They start in the order in which they were opened. */
	unsigned wanted = is_driver(&device, "net_af_packet") ? device.max_rx_queues : 0;

	pthread_mutex_lock(&lock);
	TAILQ_FOREACH(ring, &rings, link) {
		if (ring->port != NO_PORT || ring->inode != inode_of(ring->fd))
			continue;
		/* af_xdp opens a socket as each queue is set up, so a new one is this port's. */
		if (ring->is_xdp) {
			ring->port = port;
		} else if (wanted && is_bound_to(ring->fd, device.if_index)) {
			ring->port = port;
			wanted--;
		}
	}
	pthread_mutex_unlock(&lock);
}

void lw_missed_forget(uint16_t port)
{
	pthread_mutex_lock(&lock);
	for (struct ring *ring = TAILQ_FIRST(&rings), *next; ring; ring = next) {
		next = TAILQ_NEXT(ring, link);
		if (ring->port == port) {
			TAILQ_REMOVE(&rings, ring, link);
			free(ring);
		}
	}
	pthread_mutex_unlock(&lock);
	known[port] = 0;
}

/* Since anyone last asked. */
static uint64_t new_packet_drops(int fd)
{
	struct tpacket_stats stats = {0};
	socklen_t size = sizeof(stats);

	getsockopt(fd, SOL_PACKET, PACKET_STATISTICS, &stats, &size);
	return stats.tp_drops;
}

/* The driver reports only the first of the two. */
static uint64_t xdp_drops(int fd)
{
	struct xdp_statistics stats = {0};
	socklen_t size = sizeof(stats);

	getsockopt(fd, SOL_XDP, XDP_STATISTICS, &stats, &size);
	return stats.rx_dropped + stats.rx_ring_full;
}

/* What a tap's reader misses is, to Linux, what the interface could not send. */
static uint64_t tap_drops(unsigned interface)
{
	struct {
		struct nlmsghdr header;
		struct if_stats_msg subject;
		struct rtattr attribute;
		char stats[1024];
	} message = {
		.header = {.nlmsg_len = NLMSG_LENGTH(sizeof(struct if_stats_msg)),
			   .nlmsg_type = RTM_GETSTATS,
			   .nlmsg_flags = NLM_F_REQUEST},
		.subject = {.ifindex = interface,
			    .filter_mask = IFLA_STATS_FILTER_BIT(IFLA_STATS_LINK_64)},
	};
	int asker = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
	struct rtnl_link_stats64 stats = {0};

	if (asker < 0)
		return 0;
	/* Linux answers within the call that asks. */
	if (send(asker, &message, message.header.nlmsg_len, 0) > 0 &&
	    recv(asker, &message, sizeof(message), MSG_DONTWAIT) > 0 &&
	    message.header.nlmsg_type == RTM_NEWSTATS &&
	    message.attribute.rta_type == IFLA_STATS_LINK_64)
		memcpy(&stats, message.stats, sizeof(stats));
	close(asker);
	return stats.tx_dropped;
}

uint64_t lw_missed_in_all(uint16_t port, uint64_t by_driver)
{
	struct rte_eth_dev_info device;
	uint64_t total = 0;
	struct ring *ring;

	if (rte_eth_dev_info_get(port, &device) < 0)
		return by_driver;
	pthread_mutex_lock(&lock);
	TAILQ_FOREACH(ring, &rings, link) {
		if (ring->port == port && ring->is_xdp)
			total += xdp_drops(ring->fd);
		else if (ring->port == port)
			known[port] += new_packet_drops(ring->fd);
	}
	pthread_mutex_unlock(&lock);
	/* Later drivers read this count too. Reading clears it, so each drop reaches one reader. */
	if (is_driver(&device, "net_af_packet"))
		return by_driver + known[port];

	if (is_driver(&device, "net_tap"))
		total = tap_drops(device.if_index);
	/* A count that fell would be taken for a reset, so a failure to read keeps the last. */
	known[port] = RTE_MAX(known[port], total);
	/* These counts stay when read, so they hold whatever part of them a driver reports. */
	return RTE_MAX(by_driver, known[port]);
}
