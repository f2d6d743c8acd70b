# A head end. docs/configuration.md describes every key.
router-id: 192.0.2.1

interfaces:
  eth1: {measure: stamp}        # the bandwidth and metrics come from the topology
  eth2: {latency: 4.6ms}        # a value written here beats the topology's

topology: {source: file, path: network.yaml}

tunnels:
  trading:
    to: fra
    bandwidth: 100Mbps
    objective: latency
    bounds: {latency: 40ms}
    record: [cost, latency, jitter]
    prefixes: [203.0.113.0/24]
