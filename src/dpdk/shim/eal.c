#include <errno.h>
#include <stdio.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_version.h>

#include "shim.h"

int lw_eal_init(int argc, char **argv)
{
	/* Standard output is the report's alone, but EAL logs there and some drivers printf. */
	stdout = stderr;
	rte_openlog_stream(stderr);
	if (rte_eal_init(argc, argv) >= 0)
		return 0;
	return rte_errno ? -rte_errno : -EINVAL;
}

int lw_errno(void)
{
	return rte_errno;
}

const char *lw_library_version(void)
{
	return rte_version();
}

int lw_header_release(void)
{
	return RTE_VER_YEAR * 100 + RTE_VER_MONTH;
}

int lw_thread_register(void)
{
	return rte_thread_register() == 0 ? 0 : -rte_errno;
}

void lw_thread_unregister(void)
{
	rte_thread_unregister();
}

uint64_t lw_tsc(void)
{
	return rte_rdtsc();
}

uint64_t lw_tsc_hz(void)
{
	return rte_get_tsc_hz();
}
