# Two areas that meet in New York and Ashburn. Chicago sees only its own.
# Each latency is the great-circle distance at 5 µs a kilometre.
#
#   area 1      area 0
#   chi ─── nyc ─── lon ─── fra      dear, and the fastest
#    │      │ └──── mia ────┤        cheap and slow
#    └───── ash ─── par ────┘        dearer, and nearly as fast

routers:
  chi:
    router-id: 192.0.2.1
    tunnels:
      bulk: {to: fra, bandwidth: 1Gbps}
      trading:
        to: fra
        bandwidth: 100Mbps
        objective: latency
        bounds: {latency: 45ms}
        record: [cost, latency, jitter]
        prefixes: [192.0.2.9/32]
      wishful:
        to: fra
        objective: latency
        bounds: {latency: 30ms}
  nyc: {router-id: 192.0.2.2}
  ash: {router-id: 192.0.2.3}
  lon: {router-id: 192.0.2.4}
  par: {router-id: 192.0.2.5}
  mia: {router-id: 192.0.2.6}
  fra:
    router-id: 192.0.2.9
    tunnels:
      replies:                  # an LSP runs one way
        to: chi
        objective: latency
        bounds: {latency: 45ms}
        prefixes: [192.0.2.1/32]

links:
  - ends: [chi, nyc]
    area: 1
    latency: 5.73ms
    te-metric: 30
    <<: &fibre {bandwidth: 10Gbps, jitter: 50us, measure: stamp}
  - {ends: [chi, ash], area: 1, latency: 4.59ms, te-metric: 10, <<: *fibre}
  - {ends: [ash, nyc], area: 1, latency: 1.76ms, te-metric: 10, <<: *fibre}
  - {ends: [nyc, lon], area: 0, latency: 27.85ms, te-metric: 100, igp-metric: 100, <<: *fibre}
  - {ends: [lon, fra], area: 0, latency: 3.19ms, te-metric: 10, <<: *fibre}
  - {ends: [ash, par], area: 0, latency: 30.92ms, te-metric: 120, igp-metric: 120, <<: *fibre}
  - {ends: [par, fra], area: 0, latency: 2.4ms, te-metric: 10, <<: *fibre}
  - {ends: [nyc, mia], area: 0, latency: 8.79ms, te-metric: 20, <<: *fibre}
  - {ends: [mia, fra], area: 0, latency: 38.83ms, te-metric: 10, <<: *fibre}
