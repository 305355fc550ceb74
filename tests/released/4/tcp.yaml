# Calls beside four TCP downloads on a 50 Mbit/s link, with and without active queue management.
#   laneway compare config/tcp.yaml --duration 60s
#   laneway plan config/tcp.yaml

ports:
  - {name: wan, rate: 50Mbit, policy: fq-codel}

classes:
  - {name: voice, dscp: [EF], deadline: 2ms, max_loss: 0.1%}
  - {name: bulk, dscp: [0], deadline: 20ms}

policies:
  tail-drop: {scheduler: priority, limit: 200}
  wred: {scheduler: priority, limit: 200, aqm: [none, {type: wred, min: 3ms, max: 15ms}]}
  codel: {scheduler: priority, limit: 200, aqm: [none, codel]}
  fq-codel: {scheduler: priority, limit: 200, aqm: [none, fq-codel]}
  pie: {scheduler: priority, limit: 200, aqm: [none, pie]}
  dualpi2: {scheduler: priority, limit: 200, aqm: [none, dualpi2]}

traffic:
  - {dscp: EF, rate: 1Mbit, size: 214}
  - {dscp: 0, arrivals: tcp, congestion: cubic, rtt: 20ms, sources: 4}
