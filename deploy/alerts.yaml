# Prometheus rules for what `--metrics` serves. The scrape job must be named shadowprice.
groups:
  - name: shadowprice
    rules:
      - alert: ShadowpriceDown
        expr: up{job="shadowprice"} == 0 or absent(up{job="shadowprice"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The job's driver does not answer. Requests wait in Kafka.

      - alert: ShadowpriceUnhealthy
        expr: shadowprice_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Kafka does not answer, an actor is not serving, or lag is not being worked off.

      - alert: ShadowpriceStalled
        expr: >-
          sum without (partition) (shadowprice_lag) > 0
          and sum without (result) (rate(shadowprice_decisions_total[2m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Requests are waiting, and none is being decided.

      - alert: ShadowpriceFallingBehind
        expr: >-
          sum without (partition) (shadowprice_lag) > 10000
          and sum without (partition) (deriv(shadowprice_lag[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backlog keeps growing. Add shards, or send Arrow messages.

      - alert: ShadowpriceThrottled
        expr: rate(shadowprice_throttled_seconds_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A quota of the broker holds the job back. Raise it for the job's user or client id.

      - alert: ShadowpriceForgettingRetries
        expr: increase(shadowprice_retries_forgotten_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Answers are dropped before their time, so a late retry would be charged again.

      - alert: ShadowpriceRestarting
        expr: increase(shadowprice_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.role }} actors keep being replaced. The driver's log says why."

      - alert: ShadowpriceRequestsLost
        expr: increase(shadowprice_lost_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Retention deleted requests before they were decided.

      - alert: ShadowpriceRejecting
        expr: >-
          rate(shadowprice_rejected_total[5m])
          > 0.01 * sum without (result) (rate(shadowprice_decisions_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1 request in 100 is malformed. The rejected topic names the causes.

      - alert: ShadowpriceUnknownResources
        expr: rate(shadowprice_skipped_options_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Options use resources that the problem lacks, and are skipped.

      - alert: ShadowpriceProgramsFailing
        expr: increase(shadowprice_programs_total{result="failed"}[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: The sampler's programs fail. Decisions go on without their prices.

      - alert: ShadowpriceBudgetNearlySpent
        expr: shadowprice_spend / (shadowprice_budget > 0) > 0.95
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.resource }} has spent {{ $value | humanizePercentage }} of its budget."

      - alert: ShadowpriceCapNearlyReached
        expr: shadowprice_cap_spend / (shadowprice_cap > 0) >= 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.resource }} has spent {{ $value | humanizePercentage }} of its cap
            for this {{ $labels.period }}.

      - alert: ShadowpriceFloorWillBeMissed
        expr: shadowprice_projected / (shadowprice_floor > 0) < 0.98
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.resource }} is heading for {{ $value | humanizePercentage }} of its floor.
            The console says why.

      - alert: ShadowpriceUnbilledSpend
        expr: increase(shadowprice_all_unbilled_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Settlements give amounts that cannot be billed. The console names the resources.
