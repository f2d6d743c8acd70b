# What a topology may say under `rsvp`. netlab checks it against this.
---
rsvp:
  image: rsvpd:latest

attributes:
  global:
    rsvp:
      image: str
      settings: dict
  node:
    rsvp:
      _alt_types: [ bool ]
      image: str
      settings: dict
      tunnels:
        type: dict
        _keytype: { type: id, max_length: 64 }
        _subtype: _rsvp_tunnel
  link:
    rsvp:
      _alt_types: [ bool ]
      bandwidth: rsvp_bandwidth
      latency: rsvp_time
      jitter: rsvp_time
      loss: rsvp_percent
      measure: bool
      te_metric: { type: int, min_value: 1, max_value: 16777214 }
      groups: _rsvp_groups

  _rsvp_groups:
    type: list
    _subtype: { type: int, min_value: 0, max_value: 31 }

  _rsvp_tunnel:
    to: { type: str, _required: true }
    prefixes: { type: list, _subtype: str }
    autoroute: { type: str, valid_values: [ egress ], _alt_types: [ bool ] }
    interface: { type: str, _alt_types: [ bool ] }
    weight: { type: int, min_value: 1 }
    bandwidth: rsvp_bandwidth
    objective:
      type: str
      valid_values:
        [ te, igp, hops, latency, jitter, loss, load, peak-load, residual-bandwidth, utilization,
          reserved-utilization ]
    bounds:
      te: { type: int, min_value: 0 }
      igp: { type: int, min_value: 0 }
      hops: { type: int, min_value: 0 }
      latency: rsvp_time
      jitter: rsvp_time
      loss: rsvp_percent
      utilization: rsvp_percent
      reserved_utilization: rsvp_percent
    best_effort: bool
    on_violation: { type: str, valid_values: [ keep, down ] }
    path:
      type: list
      _subtype:
        _alt_types: [ str ]
        hop: { type: str, _required: true }
        loose: bool
    exclude: { type: list, _subtype: str }
    affinities:
      exclude_any: _rsvp_groups
      include_any: _rsvp_groups
      include_all: _rsvp_groups
    setup_priority: { type: int, min_value: 0, max_value: 7 }
    hold_priority: { type: int, min_value: 0, max_value: 7 }
    protect: { type: str, valid_values: [ none, link, node ] }
    standby: { type: list, valid_values: [ link, node ] }
