# Prometheus alert rules for Praetor. docs/monitoring.md says how to use them.
# They assume the default metrics_prefix, and one job for each datacenter, with a name that starts with "praetor".
groups:
  - name: praetor
    rules:
      - alert: PraetorAgentDown
        expr: up{job=~"praetor.*"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."
          runbook_url: docs/runbook.md#failed-server

      - alert: PraetorServerFailed
        expr: max by (job) (consul_members_failed_servers) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} of the servers no longer answer gossip."
          runbook_url: docs/runbook.md#failed-server

      - alert: PraetorNoSpareServer
        expr: max by (job) (consul_problems{check="spare-servers"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The next server to fail stops all writes."
          runbook_url: docs/runbook.md#spare-servers

      - alert: PraetorQuorumLost
        expr: max by (job) (consul_problems{check="quorum"}) > 0
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: "Too few servers are running to elect a leader."
          runbook_url: docs/runbook.md#quorum

      - alert: PraetorNoLeader
        expr: max by (job) (consul_raft_has_leader) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "The cluster has no leader, so writes fail."
          runbook_url: docs/runbook.md#leader

      - alert: PraetorAgentCutOff
        expr: consul_problems{check="leader"} > 0 and on (job) max by (job) (consul_raft_has_leader) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The cluster has a leader, but {{ $labels.instance }} is not in touch with it."
          runbook_url: docs/runbook.md#leader

      - alert: PraetorLeaderChangesOften
        expr: sum by (job) (increase(consul_raft_state_leader[15m])) > 4
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: 'The leader has changed {{ $value | printf "%.0f" }} times in 15 minutes.'
          runbook_url: docs/runbook.md#leader

      - alert: PraetorFollowerLagging
        expr: consul_raft_follower_lag > 5000
        for: 30s
        labels:
          severity: warning
        annotations:
          summary: 'The follower {{ $labels.server }} is {{ $value | printf "%.0f" }} ms behind the leader.'
          runbook_url: docs/runbook.md#follower-lag

      - alert: PraetorSlowDisk
        expr: consul_problems{check="slow-disk"} > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} takes over 200 ms to store a write."
          runbook_url: docs/runbook.md#slow-disk

      - alert: PraetorDiskNearlyFull
        expr: consul_problems{check="disk-space"} > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The data directory of {{ $labels.instance }} has little space left."
          runbook_url: docs/runbook.md#disk-space

      - alert: PraetorMemoryNearlyFull
        expr: consul_problems{check="memory"} > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its memory or its heap."
          runbook_url: docs/runbook.md#memory

      - alert: PraetorStateNearQuota
        expr: max by (job) (consul_state_bytes / consul_state_quota_bytes) > 0.8
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The state is at {{ $value | humanizePercentage }} of its quota."
          runbook_url: docs/runbook.md#quota

      - alert: PraetorEtcdNearQuota
        expr: consul_etcd_db_used_bytes / consul_etcd_quota_bytes > 0.8
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The etcd member of {{ $labels.instance }} is at {{ $value | humanizePercentage }} of its quota."
          runbook_url: docs/runbook.md#quota

      - alert: PraetorEventLoopStalls
        expr: consul_problems{check="stall"} > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps stalling for over a second."
          runbook_url: docs/runbook.md#stall

      - alert: PraetorSaturated
        expr: consul_problems{check="saturation"} > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The main thread of {{ $labels.instance }} is busy over 80% of the time."
          runbook_url: docs/runbook.md#saturation

      - alert: PraetorRefusingRequests
        expr: consul_problems{check="overload"} > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses requests, for a rate limit or a full backlog."
          runbook_url: docs/runbook.md#overload

      - alert: PraetorCertificateExpiring
        expr: consul_problems{check="certificate"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A certificate that {{ $labels.instance }} uses is near its end, or past it."
          runbook_url: docs/runbook.md#certificate

      - alert: PraetorControllerFailing
        expr: consul_problems{check="controller"} > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A controller on {{ $labels.instance }} keeps failing, or a remote one has stopped."
          runbook_url: docs/runbook.md#controller
