groups:
  - name: rsvpd
    rules:
      - alert: RsvpdPromiseBroken
        expr: rsvpd_tunnel_violating == 1
        for: 10s      # a tunnel that has another path takes it sooner
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} breaks a bound"}
      - alert: RsvpdTunnelDown
        expr: rsvpd_tunnel_up == 0 unless rsvpd_tunnel_enabled == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} is down"}
      - alert: RsvpdBlackHole
        expr: increase(rsvpd_tunnel_black_holes_total[10m]) > 0      # even if it has moved since
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} has had an LSP that was up and did not forward"}
      - alert: RsvpdTunnelUnverified
        expr: rsvpd_tunnel_unverified == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The egress of {{ $labels.tunnel }} on {{ $labels.instance }} answers no probe"}
      - alert: RsvpdTunnelLosing
        expr: rsvpd_tunnel_measured_loss_ratio > 0.01
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} loses {{ $value | humanizePercentage }} of its probes"}
      - alert: RsvpdRouterDown
        expr: up{job="rsvpd"} == 0 or rsvpd_lab_router_up == 0 or rsvpd_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "rsvpd on {{ $labels.instance }} is silent or not ready"}
      - alert: RsvpdLatencyNearBound
        expr: rsvpd_tunnel_latency_seconds / rsvpd_tunnel_latency_bound_seconds > 0.95 unless rsvpd_tunnel_violating == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} is at {{ $value | humanizePercentage }} of its latency bound"}
      - alert: RsvpdTunnelFlapping
        expr: increase(rsvpd_tunnel_reroutes_total[10m]) > 5
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.tunnel }} on {{ $labels.instance }} keeps changing its path"}
      - alert: RsvpdLinkAnomalous
        expr: rsvpd_link_anomalous == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.metric }} of {{ $labels.interface }} on {{ $labels.instance }} is anomalous"}
      - alert: RsvpdLinkNearlyBooked
        expr: rsvpd_link_reserved_bandwidth_bytes_per_second / rsvpd_link_bandwidth_bytes_per_second > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.interface }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} reserved"}
      - alert: RsvpdNeighborLost
        expr: increase(rsvpd_neighbor_losses_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has lost a neighbour"}
      - alert: RsvpdServerDown
        expr: rsvpd_server_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no answer from {{ $labels.server }}"}
      - alert: RsvpdOverloaded
        expr: histogram_quantile(0.99, rate(rsvpd_event_loop_lag_seconds_bucket[5m])) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "rsvpd on {{ $labels.instance }} runs its timers late"}
