rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'dbqs_epoch{instance="stalled"}', values: 7x240}
      - {series: 'dbqs_epoch{instance="moving"}', values: 7x60 8x60 9x60 10x60}
      - {series: 'dbqs_epoch_every_seconds{instance="stalled"}', values: 3600x240}
      - {series: 'dbqs_epoch_every_seconds{instance="moving"}', values: 3600x240}
    alert_rule_test:
      - {eval_time: 2h, alertname: DbqsEpochsStalled, exp_alerts: []}
      - eval_time: 4h
        alertname: DbqsEpochsStalled
        exp_alerts:
          - exp_labels: {instance: stalled, severity: critical}
            exp_annotations: {summary: stalled has entered no epoch for three hours}
