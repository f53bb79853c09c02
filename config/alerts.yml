# Example Prometheus alert rules. They expect the agents under the job name "itr-agent".
groups:
  - name: itr-agent
    rules:
      - alert: ItrAgentDown
        expr: up{job="itr-agent"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is down; an xTR that relies on it cannot resolve"
      # These two cover all that `status` lists as a problem. The label "check" says what is broken.
      - alert: ItrAgentHasError
        expr: itr_agent_problems{severity="error"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails the check of {{ $labels.check }}; run itr-agent status"
      - alert: ItrAgentHasWarning
        expr: itr_agent_problems{severity="warning", check!="drain"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails the check of {{ $labels.check }}; run itr-agent status"
      - alert: ItrAgentIsNotRegistered
        expr: itr_agent_unconfirmed_prefixes > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.address }} confirms no registration of {{ $labels.instance }}; it is down, or the site's key is wrong"
      - alert: ItrAgentResolverDown
        expr: itr_agent_resolver_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Resolver {{ $labels.address }} does not answer {{ $labels.instance }}"
      - alert: ItrAgentDropsUnresolved
        expr: rate(itr_agent_drops_total{reason=~"unresolved|hold_queue_full"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} drops packets for lack of a mapping"
      - alert: ItrAgentServesStale
        expr: itr_agent_serving_stale == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No resolver answers {{ $labels.instance }}; it runs on expired mappings"
      - alert: ItrAgentHasNoReadyPeer
        expr: itr_agent_peers{state="ready"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No peer would carry the traffic of {{ $labels.instance }} during a restart"
      - alert: ItrAgentSeesWrongKeys
        expr: increase(itr_agent_drops_total{reason="bad_auth"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets messages with a wrong key; its log names the sender"
      - alert: ItrAgentIsNotSubscribed
        expr: itr_agent_subscribed == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.address }} publishes nothing to {{ $labels.instance }}; status says why"
      - alert: ItrAgentCacheNearlyFull
        expr: itr_agent_cache_entries / itr_agent_cache_max_entries > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Raise cache.max_entries on {{ $labels.instance }}"
      - alert: ItrAgentPrefixesRejected
        expr: itr_agent_rejected_prefixes > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.address }} rejects prefixes of {{ $labels.instance }}"
      - alert: ItrAgentSnapshotOrReloadFailed
        expr: itr_agent_snapshot_ok == 0 or itr_agent_reload_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Run itr-agent status on {{ $labels.instance }}"
      - alert: ItrAgentHasNoSpare
        expr: itr_agent_spare_ready == 0 or itr_agent_restart_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no spare daemon, or its restart failed; run itr-agent status"
      - alert: ItrAgentCrashed
        expr: increase(itr_agent_crashes_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A daemon of {{ $labels.instance }} died or hung, and was replaced; its log says how"
      - alert: ItrAgentPeerUnreachable
        expr: itr_agent_peers{state="unreachable"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Packets from {{ $labels.instance }} do not reach a peer's data port"
      - alert: ItrAgentLeftDrained
        expr: itr_agent_drained == 1
        for: 12h
        labels: { severity: warning }
        annotations:
          summary: "Run itr-agent drain --undo on {{ $labels.instance }} if the maintenance is over"
      - alert: ItrAgentHostIsBroken
        expr: itr_agent_host_problems{fails_readiness="true"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Something on {{ $labels.instance }} keeps traffic from flowing; run itr-agent doctor"
      - alert: ItrAgentHostNeedsAttention
        expr: itr_agent_host_problems{fails_readiness="false"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A limit, a setting or a name is wrong on {{ $labels.instance }}; run itr-agent doctor"
      - alert: ItrAgentDropsLogLines
        expr: increase(itr_agent_log_lines_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The log of {{ $labels.instance }} has gaps; its reader does not keep up"
