# A small provider, for docs/tutorial.md: OSPF in two areas, and iBGP between the two edge routers.
igp: ospf

routers:
  chi: {router-id: 192.0.2.1, customers: [10.1.0.1/24]}
  nyc: {router-id: 192.0.2.2}
  ash: {router-id: 192.0.2.3}
  lon: {router-id: 192.0.2.4}
  par: {router-id: 192.0.2.5}
  fra: {router-id: 192.0.2.9, customers: [10.9.0.1/24]}

links:
  - {ends: [chi, nyc], area: 1, bandwidth: 10Gbps, latency: 6ms}
  - {ends: [chi, ash], area: 1, bandwidth: 10Gbps, latency: 5ms, igp-metric: 20}
  - {ends: [nyc, ash], area: 0, bandwidth: 10Gbps, latency: 2ms}
  - {ends: [nyc, lon], area: 0, bandwidth: 10Gbps, latency: 40ms}
  - {ends: [ash, par], area: 0, bandwidth: 10Gbps, latency: 31ms, igp-metric: 20}
  - {ends: [lon, par], area: 0, bandwidth: 10Gbps, latency: 2ms}
  - {ends: [lon, fra], area: 0, bandwidth: 10Gbps, latency: 3ms}
  - {ends: [par, fra], area: 0, bandwidth: 10Gbps, latency: 2ms}
