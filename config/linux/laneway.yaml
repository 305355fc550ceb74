# A router whose routes come from a routing daemon: frr.conf or bird.conf, in this folder.
# It fits between the two hosts that `scripts/namespaces up` makes:
#
#     ip netns exec r laneway run config/linux/laneway.yaml

linux:
  accept: [tcp/22]

ports:
  - name: lan
    device: net_af_packet0,iface=ra
    addresses: [10.0.0.1/24, "2001:db8::1/64"]
    rate: 10Mbit
    policy: strict

  - name: wan
    device: net_af_packet1,iface=rb
    addresses: [10.1.0.1/24, "2001:db8:1::1/64"]
    rate: 10Mbit
    policy: strict

classes:
  - {name: voice, dscp: [EF, CS6], deadline: 5ms}
  - {name: data, dscp: [0], deadline: 200ms}

policies:
  strict: {scheduler: priority, limit: 100}
