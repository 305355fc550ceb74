# `laneway gen` on both sides of a router that is 10.0.0.1 and 10.1.0.1. docs/testbed.md has the steps.

# The router takes the last CPU, and two programs that poll must not share one.
dpdk:
  lcores: [0]

ports:
  - name: out
    device: net_af_packet0,iface=ta
    addresses: [10.0.0.3/24]
    rate: 100Mbit           # what `load` is a share of, and where --search begins

  - name: back
    device: net_af_packet1,iface=tb
    addresses: [10.1.0.3/24]

# The gateway is the device under test.
routes:
  - {to: 0.0.0.0/0, via: 10.0.0.1}

classes:
  - {name: voice, dscp: [EF]}
  - {name: video, dscp: [AF4]}
  - {name: data, dscp: [0]}

traffic:
  - {dscp: EF, arrivals: constant, load: 0.02, size: 200}
  - {dscp: AF41, arrivals: poisson, load: 0.18, size: 1200}
  - {dscp: 0, arrivals: poisson, load: 0.4, size: 1514}
