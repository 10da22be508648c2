# Prometheus rules, for a scrape job named dbqs. `dbqs doctor` gives the details and the remedy.
groups:
  - name: dbqs
    rules:
      - alert: DbqsServerDown
        expr: up{job="dbqs"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped"}
      - alert: DbqsSeveralServersDown
        # Without a quorum no epoch can tell of it. The bound is the policy's byzantine + crash.
        expr: count by (job) (up{job="dbqs"} == 0) > 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "More servers are down than a group tolerates"}
      - alert: DbqsServerUnreachable
        expr: max by (job) (dbqs_servers{state="unreachable"}) > 0
        labels: {severity: critical}
        annotations: {summary: "A server is silent, and none is spare to take its place"}
      - alert: DbqsServerEvicted
        expr: max by (job) (dbqs_servers{state="inactive"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A server has been evicted"}
      - alert: DbqsSuspectedLiar
        expr: dbqs_accusations > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} knows of a server that has misbehaved"}
      - alert: DbqsClusterSplit
        expr: dbqs_two_certificates > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has seen two certificates for one epoch"}
      - alert: DbqsBuildDiffers
        expr: dbqs_stands_aside > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} decides otherwise than the membership service"}
      - alert: DbqsEpochsStalled
        # With an epoch_every of three hours or more, this is off until all three are raised.
        expr: changes(dbqs_epoch[3h]) == 0 and dbqs_epoch offset 3h and dbqs_epoch_every_seconds < 3 * 3600
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has entered no epoch for three hours"}
      - alert: DbqsMoveDeferred
        expr: max by (job) (dbqs_move_deferred) == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The membership service cannot move"}
      - alert: DbqsSyncStuck
        expr: dbqs_ranges_stuck > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot sync some ranges"}
      - alert: DbqsDamagedCopies
        expr: dbqs_damaged_copies > 0
        for: 2h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has copies that do not heal"}
      - alert: DbqsDiskLow
        expr: dbqs_disk_free_bytes < 4 * dbqs_disk_reserve_bytes
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is running out of disk space"}
      - alert: DbqsDiskFull
        expr: dbqs_disk_free_bytes < dbqs_disk_reserve_bytes
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses writes"}
      - alert: DbqsSlowDisk
        expr: histogram_quantile(0.99, rate(dbqs_commit_duration_seconds_bucket[10m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} takes over a second to sync a batch"}
