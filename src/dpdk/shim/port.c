#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_ethdev.h>

#include "shim.h"

#define RSS_FIELDS (RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP)
#define TRY(call) do { int result_ = (call); if (result_ < 0) return result_; } while (0)

static bool is_af_packet(const struct rte_eth_dev_info *device)
{
	return device->driver_name && strcmp(device->driver_name, "net_af_packet") == 0;
}

int lw_device_probe(const char *devargs)
{
	return rte_dev_probe(devargs);
}

int lw_port_find(const char *name, uint16_t *port)
{
	return rte_eth_dev_get_port_by_name(name, port);
}

int lw_port_remove(uint16_t port)
{
	struct rte_eth_dev_info device;

	TRY(rte_eth_dev_info_get(port, &device));
	return rte_dev_remove(device.device);
}

static uint32_t top_megabits(uint16_t port, uint32_t capabilities)
{
	static const uint32_t speeds[] = {400000, 200000, 100000, 56000, 50000, 40000, 25000,
					  20000, 10000, 5000, 2500, 1000, 100, 10};
	struct lw_link link = {0};

	for (unsigned i = 0; i < RTE_DIM(speeds); i++)
		if (capabilities & rte_eth_speed_bitflag(speeds[i], RTE_ETH_LINK_FULL_DUPLEX))
			return speeds[i];
	lw_port_link(port, &link);
	return link.megabits;
}

/* Drivers that leave max_mtu at its default give their limit as a frame's length. */
static uint16_t max_mtu(const struct rte_eth_dev_info *device)
{
	if (device->max_mtu != UINT16_MAX || is_af_packet(device))
		return device->max_mtu;
	return RTE_MIN(device->max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN,
		       (uint32_t)UINT16_MAX);
}

int lw_port_info(uint16_t port, struct lw_port_info *info)
{
	struct rte_eth_dev_info device;

	TRY(rte_eth_dev_info_get(port, &device));
	*info = (struct lw_port_info){
		.driver = device.driver_name ? device.driver_name : "",
		.socket = rte_eth_dev_socket_id(port),
		.top_megabits = top_megabits(port, device.speed_capa),
		.max_rx_queues = device.max_rx_queues,
		.max_tx_queues = device.max_tx_queues,
		.min_mtu = device.min_mtu,
		.max_mtu = max_mtu(&device),
		.has_fast_free = (device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE) != 0,
		.has_rss = (device.flow_type_rss_offloads & RSS_FIELDS) != 0,
	};
	return lw_port_mac(port, info->mac);
}

int lw_port_fit_descriptors(uint16_t port, uint16_t *rx, uint16_t *tx)
{
	return rte_eth_dev_adjust_nb_rx_tx_desc(port, rx, tx);
}

int lw_port_configure(uint16_t port, const struct lw_port_setup *setup)
{
	struct rte_eth_conf conf = {.rxmode.mtu = setup->mtu};
	struct rte_eth_dev_info device;

	TRY(rte_eth_dev_info_get(port, &device));
	/* af_packet claims a limit of 1518 bytes, but goes by its own frame size. */
	if (is_af_packet(&device))
		conf.rxmode.mtu = RTE_ETHER_MTU;
	if (setup->rss) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = device.flow_type_rss_offloads & RSS_FIELDS;
	}
	if (setup->fast_free)
		conf.txmode.offloads = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
	if (setup->vlan_filter)
		conf.rxmode.offloads = device.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	return rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf);
}

int lw_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t descriptors, struct rte_mempool *pool)
{
	return rte_eth_rx_queue_setup(port, queue, descriptors, rte_eth_dev_socket_id(port), NULL,
				      pool);
}

int lw_tx_queue_setup(uint16_t port, uint16_t queue, uint16_t descriptors)
{
	return rte_eth_tx_queue_setup(port, queue, descriptors, rte_eth_dev_socket_id(port), NULL);
}

int lw_port_start(uint16_t port)
{
	TRY(rte_eth_dev_start(port));
	lw_missed_claim(port);
	return 0;
}

int lw_port_mac(uint16_t port, uint8_t *mac)
{
	struct rte_ether_addr address;

	TRY(rte_eth_macaddr_get(port, &address));
	memcpy(mac, address.addr_bytes, sizeof(address.addr_bytes));
	return 0;
}

int lw_port_set_mac(uint16_t port, const uint8_t *mac)
{
	struct rte_ether_addr address;

	memcpy(address.addr_bytes, mac, sizeof(address.addr_bytes));
	return rte_eth_dev_default_mac_addr_set(port, &address);
}

int lw_port_accept_all(uint16_t port)
{
	return rte_eth_promiscuous_enable(port);
}

int lw_port_accept_multicast(uint16_t port)
{
	return rte_eth_allmulticast_enable(port);
}

int lw_port_join_groups(uint16_t port, const uint8_t *macs, uint32_t count)
{
	/* DPDK's addresses are aligned, and it does not promise to leave them alone. */
	struct rte_ether_addr *groups = calloc(count, sizeof(*groups));

	if (!groups)
		return -ENOMEM;
	memcpy(groups, macs, count * sizeof(*groups));
	int result = rte_eth_dev_set_mc_addr_list(port, groups, count);

	free(groups);
	return result;
}

int lw_port_accept_vlan(uint16_t port, uint16_t vlan, bool on)
{
	return rte_eth_dev_vlan_filter(port, vlan, on);
}

int lw_port_set_mtu(uint16_t port, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(port, mtu);
}

int lw_port_set_flow_control(uint16_t port, bool on)
{
	struct rte_eth_fc_conf conf;

	TRY(rte_eth_dev_flow_ctrl_get(port, &conf));
	/* What was read is what the link has negotiated so far, so set it even if it is the same. */
	conf.mode = on ? RTE_ETH_FC_FULL : RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &conf);
}

int lw_port_link(uint16_t port, struct lw_link *link)
{
	struct rte_eth_dev_info device;
	struct rte_eth_link state;

	TRY(rte_eth_link_get_nowait(port, &state));
	link->up = state.link_status == RTE_ETH_LINK_UP;
	if (link->up && rte_eth_dev_info_get(port, &device) == 0 && is_af_packet(&device))
		link->up = lw_kernel_interface_runs(device.if_index);
	link->megabits = state.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : state.link_speed;
	return 0;
}

int lw_port_losses(uint16_t port, struct lw_port_losses *losses)
{
	struct rte_eth_stats stats;

	TRY(rte_eth_stats_get(port, &stats));
	*losses = (struct lw_port_losses){
		.missed = lw_missed_in_all(port, stats.imissed),
		.no_buffer = stats.rx_nombuf,
		.rx_errors = stats.ierrors,
		.tx_errors = stats.oerrors,
	};
	return 0;
}

void lw_port_close(uint16_t port)
{
	lw_missed_forget(port);
	/* A port that will not stop cannot be closed; the end of the process frees it. */
	if (rte_eth_dev_stop(port) == 0)
		rte_eth_dev_close(port);
}
