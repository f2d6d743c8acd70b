# The image's own configuration. Bind another to /etc/rsvpd/rsvpd.yaml to replace it.
router-id: auto
interfaces:
  "eth[1-9]*": {measure: stamp}     # eth0 is containerlab's management network
topology: {source: frr}
