# A tunnel that leaves the IGP's path, since that is too slow for it.
#
#   chi ── nyc ── fra      IGP's choice, 52 ms
#           └ lon ┘        the tunnel's, 36.8 ms
#
#   netlab up
#   netlab exec chi rsvpd show tunnels trading
provider: clab
defaults.device: frr
module: [ospf]                      # or isis
plugin: [rsvp]

nodes:
  chi:
    rsvp.tunnels:
      trading: {to: fra, bandwidth: 1Gbps, bounds: {latency: 45ms}, prefixes: [fra]}
  nyc:
  lon:
  fra:

links:
  - {interfaces: [chi, nyc], rsvp: {bandwidth: 10Gbps, latency: 5.7ms}}
  - {interfaces: [nyc, fra], rsvp: {bandwidth: 10Gbps, latency: 46.3ms}}
  - {interfaces: [nyc, lon], rsvp: {bandwidth: 10Gbps, latency: 27.9ms}}
  - {interfaces: [lon, fra], rsvp: {bandwidth: 10Gbps, latency: 3.2ms}}
