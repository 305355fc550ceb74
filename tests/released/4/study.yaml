# Three classes on an ideal 100 Mbit/s link, under every discipline. It names no device:
#
#     laneway sim config/study.yaml --policy wfq --replications 10

ports:
  - {name: wan, rate: 100Mbit, overhead: 0, min_frame: 0, policy: priority}

classes:
  - {name: voice, dscp: [EF], deadline: 400us, max_late: 0.01}
  - {name: video, dscp: [AF41, AF42, AF43], deadline: 1ms}
  - {name: data, dscp: [0], deadline: 4ms, max_loss: 0.05}

policies:
  fifo: {scheduler: fifo, limit: 27}
  priority: {scheduler: priority, limit: 9}
  shared: {scheduler: priority, shared: {size: 39, excess: [30, 20, 10]}}
  drr: {scheduler: drr, weights: [6, 3, 1], limit: 9}
  wfq: {scheduler: wfq, weights: [0.6, 0.3, 0.1], limit: 9}
  dynamic-wfq: {scheduler: dynamic-wfq, w: 0.4, priority: [0.55, 0.35, 0.1], cycle: 10, limit: 9}
  fsb: {scheduler: fsb, m: 1, thresholds: [9, 18, 27]}
  hybrid: {scheduler: hybrid, upper_time: [100us, 400us, 600us], congestion: [4, 2, 1], limit: 9}
  mpp: {scheduler: mpp, probability: [0.6, 0.7, 1], transfer: [0.15], limit: 9}
  edf: {scheduler: edf, limit: 9}

traffic:
  - {dscp: EF, arrivals: poisson, load: 0.27, size: {exponential: 500}}
  - {dscp: AF41, arrivals: poisson, load: 0.27, size: {exponential: 500}}
  - {dscp: 0, arrivals: poisson, load: 0.26, size: {exponential: 500}}
