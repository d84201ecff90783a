rule_files: [../../packaging/alerts.yml]

# Each case gives its interval, for which promtool 2.42 has no default.
tests:
  - name: a flood fires, also in bursts; one burst does not
    interval: 15s
    input_series:
      - { series: 'tfoctl_under_pressure{instance="a",listener=":80"}', values: 0x20 1x20 0x30 }
      - { series: 'tfoctl_under_pressure{instance="a",listener=":81"}', values: 0x30 1 1 0x40 }
      - { series: 'tfoctl_under_pressure{instance="a",listener=":82"}', values: 0x20 1 1 0 0 1 1 0 0 1 1 0 0 1 1 0 0 1 1 0x32 }
    promql_expr_test:
      - expr: count by (alertname, listener) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="TfoctlSynFlood",listener=":80"}', value: 1 }
          - { labels: '{alertname="TfoctlSynFlood",listener=":82"}', value: 1 }
      - { expr: ALERTS, eval_time: 17m, exp_samples: [] }

  - name: valid cookies that fall back fire; wrong cookies and an idle listener do not
    interval: 1m
    input_series:
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":80",result="accepted"}', values: 0+600x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":80",result="accepted_other_key"}', values: 0+300x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":80",result="over_limit"}', values: 0+300x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":80",result="invalid_cookie"}', values: 0+900000x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":81",result="accepted"}', values: 0+600x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":81",result="over_limit"}', values: 0+6x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":81",result="invalid_cookie"}', values: 0+900000x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":81",result="cookie_requested"}', values: 0+900x20 }
      - { series: 'tfoctl_fast_open_total{instance="a",listener=":82",result="replayed"}', values: 0+1x20 }
    alert_rule_test:
      - alertname: TfoctlFastOpenFallback
        eval_time: 15m
        exp_alerts:
          - exp_labels: { instance: a, listener: ":80", severity: warning }
            exp_annotations:
              summary: 25% of fast opens to :80 on a fall back
              description: Those clients are served a round trip later. `tfoctl trace` gives each one's address and reason.

  - name: a listener that stays unprotected fires; a server's restart does not
    interval: 1m
    input_series:
      - { series: 'tfoctl_unprotected{instance="a",listener=":80",cause="nat"}', values: 0 1x9 }
      - { series: 'tfoctl_unprotected{instance="a",listener=":81",cause="no_server"}', values: 0x6 1 1 0 }
    promql_expr_test:
      - expr: count by (alertname, cause) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: [{ labels: '{alertname="TfoctlNotProtected",cause="nat"}', value: 1 }]

  - name: a failed reload fires until a good one
    interval: 1m
    input_series:
      - { series: 'tfoctl_last_reload_successful{instance="a"}', values: 1 0x9 1x5 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: [{ labels: '{alertname="TfoctlReloadFailed",instance="a"}', value: 1 }]
      - { expr: ALERTS, eval_time: 12m, exp_samples: [] }

  - name: an agent that is gone or has no link fires
    interval: 1m
    input_series:
      - { series: 'up{job="tfoctl",instance="a"}', values: 0x5 }
      - { series: 'tfoctl_serving{job="tfoctl",instance="b"}', values: 0x5 }
      - { series: 'tfoctl_serving{job="tfoctl",instance="c"}', values: 1x5 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="TfoctlNotServing",instance="a"}', value: 1 }
          - { labels: '{alertname="TfoctlNotServing",instance="b"}', value: 1 }

  - name: two secrets in one job fire
    interval: 1m
    input_series:
      - { series: 'tfoctl_info{job="split",instance="a",secret_fingerprint="11"}', values: 1x40 }
      - { series: 'tfoctl_info{job="split",instance="b",secret_fingerprint="22"}', values: 1x40 }
      - { series: 'tfoctl_info{job="whole",instance="c",secret_fingerprint="33"}', values: 1x40 }
      - { series: 'tfoctl_info{job="whole",instance="d",secret_fingerprint="33"}', values: 1x40 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{ labels: '{alertname="TfoctlSecretsDiffer",job="split"}', value: 1 }]
