# A head end asks a server three hops away, by RSVP's own messages, for a tunnel and its standby.
#
#   rsvpd lab up etc/legacy-lab.yaml
#   rsvpd lab exec chi rsvpd show tunnels trading
#   rsvpd lab exec chi rsvpd path chi fra --server old --count all
#   rsvpd lab set-link nyc lon down                 # the standby takes over
routers:
  chi:
    servers:
      old: {protocol: rsvp, address: fra}
    tunnels:
      trading: {to: fra, objective: latency, bounds: {latency: 45ms}, server: old, standby: node}
  nyc: {}
  tor: {}
  lon: {}
  par: {}
  fra:
    serve:
      rsvp: {allow: [198.18.0.0/15]}

links:
  - {ends: [chi, nyc], latency: 5.7ms}
  - {ends: [chi, tor], latency: 3.5ms}
  - {ends: [nyc, lon], latency: 27.9ms, te-metric: 20, igp-metric: 20}
  - {ends: [tor, par], latency: 33ms}
  - {ends: [lon, fra], latency: 3.2ms}
  - {ends: [par, fra], latency: 2.4ms}
