# A PCE keeps tunnels on two head ends, and keeps them apart. docs/controllers.md explains it.
#
#   rsvpd lab up etc/controller-lab.yaml
#   rsvpd lab exec pce rsvpd show reported
#   rsvpd lab exec chi ping -c 3 -I 192.0.2.1 192.0.2.9     # down gold-1, by its template
#   rsvpd lab exec pce rsvpd tunnel add gold-3 --from nyc --to fra --standby link
#   rsvpd lab set-link lon fra --down
routers:
  chi:
    router-id: 192.0.2.1
    servers: &servers
      pce1:
        address: 192.0.2.100
        initiate: true
        templates:
          "gold-*": {autoroute: egress}
  nyc: {router-id: 192.0.2.2, servers: *servers}
  lon: {router-id: 192.0.2.4}
  par: {router-id: 192.0.2.5}
  ams: {router-id: 192.0.2.6}
  fra: {router-id: 192.0.2.9}
  pce:
    router-id: 192.0.2.100
    serve:
      pcep:
        allow: [192.0.2.0/24]
        tunnels:
          # Both would go by lon. `shortest` gives it to gold-1, whichever head end connects first.
          gold-1: {from: chi, to: fra, objective: latency, disjoint: {group: 1, by: node, shortest: true}}
          gold-2: {from: nyc, to: fra, bounds: {latency: 33ms}, disjoint: {group: 1, by: node}}

links:
  - {ends: [chi, lon], latency: 32ms}
  - {ends: [chi, ams], latency: 40ms}
  - {ends: [nyc, lon], latency: 27.9ms}
  - {ends: [nyc, par], latency: 29.2ms, te-metric: 20}
  - {ends: [lon, fra], latency: 3.2ms}
  - {ends: [par, fra], latency: 2.4ms}
  - {ends: [ams, fra], latency: 2ms}
  - {ends: [chi, pce], te-metric: 1000}
  - {ends: [nyc, pce], te-metric: 1000}
