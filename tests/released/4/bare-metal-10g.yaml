# Two 10G NICs, with the eight classes and two segregation groups of the testbed in
# Tan and Tham, "Achieving Relative Differentiated Services Using Proportional
# Probabilistic Priority Scheduling on Network Processor".
#
# Put in your own PCI addresses, CPUs and network; `laneway doctor` lists the NICs.
# Given this file, it prints the commands that make the host ready for it.

dpdk:
  lcores: [2, 3]  # on the NICs' NUMA node, and best isolated from the kernel
  hugepages: true

# Each lcore receives on one port and schedules the other, so the two work independently.
#
# `rate` is 0.1% under the line's. A NIC's clock may run 0.01% slow, and
# any surplus would queue in the NIC, where the scheduler cannot reach it.
ports:
  - name: lan
    device: "0000:03:00.0"
    addresses: [198.18.0.1/24, "2001:2::1/64"]
    rate: 9.99Gbit
    policy: mpp
    rx_lcores: [2]
    tx_lcore: 3

  - name: wan
    device: "0000:03:00.1"
    addresses: [198.18.1.1/24, "2001:2:0:1::1/64"]
    rate: 9.99Gbit
    policy: mpp
    rx_lcores: [3]
    tx_lcore: 2

routes:
  - {to: 0.0.0.0/0, via: 198.18.1.2}
  - {to: "::/0", via: "2001:2:0:1::2"}

# The codepoints and their order are the paper's. The deadlines are examples.
classes:
  - {name: ef, dscp: [EF], deadline: 100us}
  - {name: af11, dscp: [AF11], deadline: 200us}
  - {name: af21, dscp: [AF21], deadline: 300us}
  - {name: af31, dscp: [AF31], deadline: 400us}
  - {name: af41, dscp: [AF41], deadline: 600us}
  - {name: af12, dscp: [AF12], deadline: 800us}
  - {name: af22, dscp: [AF22], deadline: 1ms}
  - {name: best-effort, dscp: [0], deadline: 2ms}

policies:
  # Two groups of four, the first in strict priority over the second. Probabilities rise
  # within a group, as the paper's Theorem 1 asks, and only the first group transfers tickets.
  mpp:
    scheduler: mpp
    probability: [0.55, 0.6, 0.65, 1, 0.55, 0.6, 0.65, 1]
    winners: 20
    transfer: [0.15, 0]
    limit: 1024

  fsb:
    scheduler: fsb
    m: 1

  hybrid:
    scheduler: hybrid
    congestion: [8, 7, 6, 5, 4, 3, 2, 1]
    limit: 1024
