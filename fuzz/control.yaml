# The router whose control socket is fuzzed.
dpdk: {hugepages: false, eal: [--no-telemetry]}
ports:
  - {name: lan, device: "net_null0,no-rx=1", addresses: 10.0.0.1/24, vlans: [{id: 5}]}
  - {name: wan, device: "net_null1,no-rx=1", addresses: 10.1.0.1/24, rate: 1Gbit, policy: fsb}
routes: [{to: default, via: 10.1.0.2}]
neighbours: [{ip: 10.1.0.2, mac: "02:00:00:00:00:02"}]
classes: [{name: voice, dscp: EF, deadline: 1ms}, {name: data, deadline: 5ms}]
policies:
  fsb: {scheduler: fsb}
  mpp: {scheduler: mpp, probability: [0.7, 1]}
