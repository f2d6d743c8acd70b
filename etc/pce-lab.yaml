# A head end with no topology at all gets a latency-bounded tunnel from a PCE.
#
#   rsvpd lab up etc/pce-lab.yaml
#   rsvpd lab exec chi rsvpd show tunnels trading
#   rsvpd lab exec pce rsvpd show reported
#   rsvpd lab set-link nyc lon --latency 60ms       # the PCE moves the tunnel
routers:
  chi:
    router-id: 192.0.2.1
    topology: none                  # so it knows routers only by address
    servers:
      pce1: {protocol: pcep, address: 192.0.2.100}
    tunnels:
      trading:
        to: 192.0.2.9
        objective: latency
        bounds: {latency: 40ms}
        server: pce1
        delegate: true
  nyc: {router-id: 192.0.2.2}
  lon: {router-id: 192.0.2.4}
  par: {router-id: 192.0.2.5}
  fra: {router-id: 192.0.2.9}
  pce:
    router-id: 192.0.2.100
    serve:
      pcep: {listen: 192.0.2.100, allow: [192.0.2.0/24]}

links:
  - {ends: [chi, nyc], latency: 5.7ms, measure: stamp}
  - {ends: [nyc, lon], latency: 27.9ms, te-metric: 100}
  - {ends: [lon, fra], latency: 3.2ms}
  - {ends: [nyc, par], latency: 29.2ms, te-metric: 120}
  - {ends: [par, fra], latency: 2.4ms}
  - {ends: [nyc, fra], latency: 48ms}
  - {ends: [nyc, pce]}
