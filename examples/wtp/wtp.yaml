# A link that is offered 120% of its rate. It needs no NIC, even for `run`.
ports:
  - {name: lan, device: traffic}
  - {name: wan, device: "net_null0,no-rx=1", rate: 20Mbit, policy: wtp}
classes:
  - {name: gold, dscp: AF21}
  - {name: bronze, dscp: 0}
policies:
  wtp: {scheduler: wtp, weights: [4, 1], limit: 200}
  stepped: {scheduler: wtp, weights: [4, 1], limit: 200, aqm: {type: step, above: 20ms}}
  fifo: {scheduler: fifo, limit: 400}
traffic:
  - {dscp: AF21, load: 0.4, size: 1000}
  - {dscp: 0, load: 0.8, size: 1000}
