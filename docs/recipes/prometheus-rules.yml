groups:
  - name: fairfeeder
    rules:
      # A service that is down has no gauges, so a rule on them alone would stay silent.
      - alert: FairfeederDown
        expr: up{job="fairfeeder"} == 0 or absent(up{job="fairfeeder"})
        for: 2m
        annotations:
          summary: fairfeeder's service does not answer, or refuses the operator's token.
      - alert: FairfeederNeedsAttention
        expr: fairfeeder_all_well == 0
        for: 15m
        annotations:
          summary: "{{ $labels.site }} needs attention. `fairfeeder status` says why."
