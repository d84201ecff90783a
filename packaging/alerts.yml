# Example Prometheus rules. They expect the agents' scrape job to be named tfoctl.
groups:
  - name: tfoctl
    rules:
      - alert: TfoctlSynFlood
        # A flood in bursts is one alert, and a single burst is none.
        expr: avg_over_time(tfoctl_under_pressure[5m]) > 0.3
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.listener }} on {{ $labels.instance }} is under a SYN flood"
          description: XDP answers it, and Fast Open stays on. See `tfoctl top`. If the load is real, raise pressure_syn_rate.

      - alert: TfoctlNotProtected
        expr: tfoctl_unprotected == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.listener }} on {{ $labels.instance }} is not protected ({{ $labels.cause }})"
          description: A flood would reach the kernel and turn Fast Open off. `tfoctl status` has the reason and the remedy.

      - alert: TfoctlFastOpenFallback
        # Only valid cookies count, since anyone can flood with wrong ones. A listener that is nearly idle is left out.
        expr: |
          sum without (result) (rate(tfoctl_fast_open_total{result!~"accepted.*|cookie_requested|invalid_cookie|unsafe_request"}[5m]))
            / (sum without (result) (rate(tfoctl_fast_open_total{result!~"cookie_requested|invalid_cookie|unsafe_request"}[5m])) > 1)
            > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of fast opens to {{ $labels.listener }} on {{ $labels.instance }} fall back"
          description: Those clients are served a round trip later. `tfoctl trace` gives each one's address and reason.

      - alert: TfoctlReloadFailed
        expr: tfoctl_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} runs on its old configuration"
          description: A restart may fail too. `tfoctl status` has the error.

      - alert: TfoctlNotServing
        expr: up{job="tfoctl"} == 0 or tfoctl_serving == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} serves no traffic"
          description: The agent is gone or draining, or its link is down. See `tfoctl status` and its log.

      - alert: TfoctlSecretsDiffer
        # A staged change of secret also shows here, while its second step goes round the fleet.
        expr: count by (job) (count by (job, secret_fingerprint) (tfoctl_info{secret_fingerprint!=""})) > 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The hosts of {{ $labels.job }} issue cookies from {{ $value }} secrets"
          description: They may reject each other's cookies. Compare `tfoctl keys show`.
