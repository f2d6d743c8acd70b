# Routers that learn the topology from FRR, and flood what they measure and reserve through it.
#
#   rsvpd lab up etc/igp-lab.yaml
#   rsvpd lab exec chi ping -c 3 192.0.2.9
#   rsvpd lab set-link lon fra --latency 20ms
#   rsvpd lab exec chi rsvpd show topology
#   rsvpd lab exec chi rsvpd show tunnels trading     # it has moved, and has counted the pings
igp: ospf                           # or isis

routers:
  chi:
    router-id: 192.0.2.1
    tunnels:
      trading:
        to: fra
        bandwidth: 1Gbps
        objective: latency
        bounds: {latency: 45ms}
        prefixes: [192.0.2.9/32]
  nyc: {router-id: 192.0.2.2}
  lon: {router-id: 192.0.2.4}
  par: {router-id: 192.0.2.5}
  fra: {router-id: 192.0.2.9}

links:
  - {ends: [chi, nyc], latency: 5.7ms, <<: &fibre {bandwidth: 10Gbps, measure: stamp}}
  - {ends: [nyc, lon], latency: 27.9ms, <<: *fibre}
  - {ends: [lon, fra], latency: 3.2ms, <<: *fibre}
  - {ends: [nyc, par], latency: 29.2ms, <<: *fibre}
  - {ends: [par, fra], latency: 4.4ms, <<: *fibre}
