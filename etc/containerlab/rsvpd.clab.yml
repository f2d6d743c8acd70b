# Four routers with addresses and no other configuration.
#
#   chi ─── nyc ─── fra
#    └───── ash ─────┘
#
#   containerlab deploy --topo etc/containerlab/rsvpd.clab.yml
#   docker exec clab-rsvpd-chi rsvpd show topology
#   docker exec clab-rsvpd-chi rsvpd tunnel add trading --to 192.0.2.9 --objective latency --wait
name: rsvpd

topology:
  defaults:
    kind: linux
    image: rsvpd:latest
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
  nodes:
    chi:
      exec:
        - ip address add 198.51.100.1/30 dev eth1
        - ip address add 198.51.100.9/30 dev eth2
        - ip address add 192.0.2.1/32 dev lo
    nyc:
      exec:
        - ip address add 198.51.100.2/30 dev eth1
        - ip address add 198.51.100.5/30 dev eth2
        - ip address add 192.0.2.2/32 dev lo
    ash:
      exec:
        - ip address add 198.51.100.10/30 dev eth1
        - ip address add 198.51.100.13/30 dev eth2
        - ip address add 192.0.2.3/32 dev lo
    fra:
      exec:
        - ip address add 198.51.100.6/30 dev eth1
        - ip address add 198.51.100.14/30 dev eth2
        - ip address add 192.0.2.9/32 dev lo
  links:
    - endpoints: [chi:eth1, nyc:eth1]
    - endpoints: [nyc:eth2, fra:eth1]
    - endpoints: [chi:eth2, ash:eth1]
    - endpoints: [ash:eth2, fra:eth2]
