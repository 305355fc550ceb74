/* Making up for DPDK's af_packet driver, which shares an interface with the kernel. */
#include <linux/if_packet.h>
#include <net/if.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "shim.h"

/* The driver reports its link as up for good. */
bool lw_kernel_interface_runs(unsigned index)
{
	struct ifreq request = {.ifr_ifindex = index};
	int asker = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (asker < 0)
		return true;
	bool runs = ioctl(asker, SIOCGIFNAME, &request) == 0 &&
		    ioctl(asker, SIOCGIFFLAGS, &request) == 0 && (request.ifr_flags & IFF_RUNNING);

	close(asker);
	return runs;
}

/*
 * The driver asks the kernel to reassemble IPv4 fragments, and then cuts the result off at its
 * frame size, so no fragmented packet could cross. It has no argument for that, and a socket cannot
 * take the request back. This stands in for libc's function and leaves out that one flag.
 *
 * The driver also numbers its group by the process's id XOR the interface's. Two programs started
 * together then often ask for the same number, and the second is refused. So the ids are spread.
 *
 * No driver tells its sockets, so this is also where they are learnt.
 */
int setsockopt(int fd, int level, int name, const void *value, socklen_t size)
{
	unsigned fanout, process = getpid();

	if (level == SOL_PACKET && name == PACKET_FANOUT && value && size == sizeof(fanout)) {
		memcpy(&fanout, value, size);
		fanout &= ~((unsigned)PACKET_FANOUT_FLAG_DEFRAG << 16);
		fanout = (fanout & ~0xffffu) | (((fanout ^ process) + process * 0x9e37) & 0xffff);
		value = &fanout;
	}
	lw_missed_note_option(fd, level, name);
	return syscall(SYS_setsockopt, fd, level, name, value, size);
}
