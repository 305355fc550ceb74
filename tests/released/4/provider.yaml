# A small access provider: two masts behind one backhaul, and a queue for each subscriber.
# It runs anywhere, with `laneway sim`, `compare` or `run`.

ports:
  - name: internet
    device: traffic

  - name: access
    device: net_null0,no-rx=1
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    rate: 1Gbit
    policy: home            # inside each subscriber, unless it names another
    subscribers:
      memory: 64MiB
      by: destination
      nodes:
        - {name: north, max: 150Mbit}
        - {name: mast-1, parent: north, min: 50Mbit, max: 100Mbit}
        - {name: mast-2, parent: north, max: 100Mbit}
      list:
        - {name: farm, parent: mast-1, addresses: [100.64.0.7, "2001:db8:7::/56"], min: 2Mbit, max: 100Mbit}
        - {name: school, parent: mast-1, addresses: [100.64.1.0/28], min: 30Mbit, max: 100Mbit, weight: 2}
        - {name: cottage, parent: mast-2, addresses: [100.64.0.9], max: 8Mbit, framing: atm}
        - {name: studio, parent: mast-2, addresses: [100.64.0.12], max: 50Mbit, policy: plain}
      default: {max: 5Mbit}  # one queue for every address that is not listed

routes:
  - {to: 100.64.0.0/10, via: 198.18.0.2}
neighbours:
  - {ip: 198.18.0.2, mac: "02:00:00:00:00:02"}

classes:
  - {name: voice, dscp: EF, deadline: 5ms, max_late: 1%}
  - {name: data, dscp: 0}
  - {name: bulk, dscp: LE}

# The Internet's markings are not trusted. The first rule that matches wins.
rules:
  - {name: calls, in: internet, protocol: udp, source: 192.0.2.0/24, destination_port: [5060, 10000-20000], set_dscp: EF}
  - {name: updates, source: 198.51.100.0/24, class: bulk}
  - {name: telnet, protocol: tcp, destination_port: 23, drop: true}
  - {name: untrusted, in: internet, set_dscp: 0}

policies:
  home: {scheduler: priority, limit: [32, 200, 100], aqm: [none, {type: fq-codel, flows: 64}, codel]}
  plain: {scheduler: fifo, limit: 200}

traffic:
  - {from: 192.0.2.5, to: 100.64.0.7, destination_port: 10000, rate: 200kbit, size: 214}
  - {from: 192.0.2.5, to: 100.64.0.9, destination_port: 10002, rate: 200kbit, size: 214}
  - {from: 203.0.113.1, to: 100.64.0.7, dscp: EF, rate: 60Mbit, size: 1514, flows: 4}
  - {from: 203.0.113.2, to: 100.64.1.3, rate: 90Mbit, size: 1514, flows: 20}
  - {from: 198.51.100.8, to: 100.64.0.9, rate: 10Mbit, size: 1514}
  - {from: 203.0.113.3, to: 100.64.0.12, rate: 30Mbit, size: imix, flows: 8}
  - {from: 203.0.113.4, to: 100.64.9.9, rate: 1Mbit, size: imix}
