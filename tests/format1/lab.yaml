routers:
  a:
    router-id: 192.0.2.1
    tunnels:
      t: {to: c, objective: latency, bounds: {latency: 40ms}, prefixes: [203.0.113.0/24]}
  b: {router-id: 192.0.2.2}
  c: {router-id: 192.0.2.3}
links:
  - {ends: [a, b], latency: 1ms, bandwidth: 1Gbps}
  - {ends: [b, c], latency: 2ms, bandwidth: 1Gbps}
