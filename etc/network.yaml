# The topology that rsvpd.yaml names. It is also a lab: rsvpd lab up etc/network.yaml
routers:
  chi: {router-id: 192.0.2.1}
  nyc: {router-id: 192.0.2.2}
  ash: {router-id: 192.0.2.3}
  lon: {router-id: 192.0.2.4}
  fra: {router-id: 192.0.2.9}

links:
  - ends: [chi, nyc]
    addresses: [198.51.100.1/30, 198.51.100.2/30]
    area: 1
    bandwidth: 10Gbps
    te-metric: 30
    latency: 5.7ms
    jitter: 50us
    srlgs: [7]
  - ends: [chi, ash]
    addresses: [198.51.100.5/30, 198.51.100.6/30]
    area: 1
    bandwidth: 10Gbps
    latency: 4.6ms
    jitter: 50us
  - {ends: [ash, nyc], area: 1, bandwidth: 10Gbps, latency: 1.8ms, jitter: 50us}
  - {ends: [nyc, lon], area: 0, bandwidth: 10Gbps, latency: 27.9ms, jitter: 50us, te-metric: 100}
  - {ends: [lon, fra], area: 0, bandwidth: 10Gbps, latency: 3.2ms, jitter: 50us}
  - {ends: [nyc, fra], area: 0, bandwidth: 1Gbps, latency: 45ms, jitter: 200us}
