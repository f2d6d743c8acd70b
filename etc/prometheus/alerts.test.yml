# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_violating{instance="chi", tunnel="t"}', values: 0 0 1x5}
    alert_rule_test:
      - {alertname: RsvpdPromiseBroken, eval_time: 2m}
      - alertname: RsvpdPromiseBroken
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi breaks a bound}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_up{instance="chi", tunnel="t"}', values: 1 1 0x5}
    alert_rule_test:
      - {alertname: RsvpdTunnelDown, eval_time: 2m}
      - alertname: RsvpdTunnelDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi is down}
  - interval: 1m
    input_series:
      - {series: 'up{instance="chi", job="rsvpd"}', values: 1 1 0x5}
      - {series: 'rsvpd_ready{instance="nyc"}', values: 1x7}
    alert_rule_test:
      - {alertname: RsvpdRouterDown, eval_time: 2m}
      - alertname: RsvpdRouterDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: chi, job: rsvpd}
            exp_annotations: {summary: rsvpd on chi is silent or not ready}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_latency_seconds{instance="chi", tunnel="t"}', values: 0.03x9 0.039x9}
      - {series: 'rsvpd_tunnel_latency_bound_seconds{instance="chi", tunnel="t"}', values: 0.04x19}
    alert_rule_test:
      - {alertname: RsvpdLatencyNearBound, eval_time: 9m}
      - alertname: RsvpdLatencyNearBound
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi is at 97.5% of its latency bound}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_reroutes_total{instance="chi", tunnel="t"}', values: 0 1x9 1+1x10}
    alert_rule_test:
      - {alertname: RsvpdTunnelFlapping, eval_time: 10m}
      - alertname: RsvpdTunnelFlapping
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi keeps changing its path}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_link_anomalous{instance="chi", interface="eth1", metric="loss"}', values: 0 0 1x5}
    alert_rule_test:
      - {alertname: RsvpdLinkAnomalous, eval_time: 2m}
      - alertname: RsvpdLinkAnomalous
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, interface: eth1, metric: loss}
            exp_annotations: {summary: The loss of eth1 on chi is anomalous}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_link_reserved_bandwidth_bytes_per_second{instance="chi", interface="eth1"}', values: 50x9 95x9}
      - {series: 'rsvpd_link_bandwidth_bytes_per_second{instance="chi", interface="eth1"}', values: 100x19}
    alert_rule_test:
      - {alertname: RsvpdLinkNearlyBooked, eval_time: 9m}
      - alertname: RsvpdLinkNearlyBooked
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, interface: eth1}
            exp_annotations: {summary: eth1 on chi is 95% reserved}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_neighbor_losses_total{instance="chi"}', values: 1x5 2x5}
    alert_rule_test:
      - {alertname: RsvpdNeighborLost, eval_time: 5m}
      - alertname: RsvpdNeighborLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi}
            exp_annotations: {summary: chi has lost a neighbour}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_server_up{instance="chi", server="pce1"}', values: 1 1 0x5}
    alert_rule_test:
      - {alertname: RsvpdServerDown, eval_time: 2m}
      - alertname: RsvpdServerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, server: pce1}
            exp_annotations: {summary: chi has no answer from pce1}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_event_loop_lag_seconds_bucket{instance="chi", le="0.25"}', values: 0+100x10 1050+50x10}
      - {series: 'rsvpd_event_loop_lag_seconds_bucket{instance="chi", le="1.0"}', values: 0+100x21}
      - {series: 'rsvpd_event_loop_lag_seconds_bucket{instance="chi", le="+Inf"}', values: 0+100x21}
    alert_rule_test:
      - {alertname: RsvpdOverloaded, eval_time: 10m}
      - alertname: RsvpdOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi}
            exp_annotations: {summary: rsvpd on chi runs its timers late}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_black_holes_total{instance="chi", tunnel="t"}', values: 0 0 0 1x5}
    alert_rule_test:
      - {alertname: RsvpdBlackHole, eval_time: 2m}
      - alertname: RsvpdBlackHole
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi has had an LSP that was up and did not forward}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_unverified{instance="chi", tunnel="t"}', values: 0 0 1x9}
    alert_rule_test:
      - {alertname: RsvpdTunnelUnverified, eval_time: 5m}
      - alertname: RsvpdTunnelUnverified
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, tunnel: t}
            exp_annotations: {summary: The egress of t on chi answers no probe}
  - interval: 1m
    input_series:
      - {series: 'rsvpd_tunnel_measured_loss_ratio{instance="chi", tunnel="t"}', values: 0 0 0.05x9}
    alert_rule_test:
      - {alertname: RsvpdTunnelLosing, eval_time: 5m}
      - alertname: RsvpdTunnelLosing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: chi, tunnel: t}
            exp_annotations: {summary: t on chi loses 5% of its probes}
