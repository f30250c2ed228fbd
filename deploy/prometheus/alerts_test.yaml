# Run with: promtool test rules deploy/prometheus/alerts_test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 5m

tests:
  - name: a failing node, and a slow one
    interval: 1m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x60}
      - {series: 'decastore_node_state{node="red-1",cluster="red",state="failing"}', values: 1x60}
      - {series: 'decastore_node_state{node="red-2",cluster="red",state="slow"}', values: 1x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="DecastoreNodeFailing"}', value: 1}
          - {labels: '{alertname="DecastoreNodeSlow"}', value: 1}

  - name: a store that is 95% full
    interval: 1m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x60}
      - {series: 'decastore_usable_bytes', values: 5x60}
      - {series: 'decastore_used_bytes', values: 95x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="DecastoreStoreFilling"}', value: 1}

  - name: a coordinator and a member of etcd are down
    interval: 1m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x60}
      - {series: 'decastore_coordinator_up{url="http://a"}', values: 0x60}
      - {series: 'decastore_etcd_member_up{member="etcd-red"}', values: 0x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="DecastoreCoordinatorDown"}', value: 1}
          - {labels: '{alertname="DecastoreEtcdMemberDown"}', value: 1}

  - name: a silent worker, and a recovery that waits
    interval: 1m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x200}
      - {series: 'decastore_workers{state="silent"}', values: 1x200}
      - {series: 'decastore_recovery_awaited_nodes', values: 2x200}
      - {series: 'decastore_needs_attention', values: 1x200}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - {labels: '{alertname="DecastoreWorkerSilent"}', value: 1}
          - {labels: '{alertname="DecastoreRecoveryWaiting"}', value: 1}
          - {labels: '{alertname="DecastoreNeedsAttention"}', value: 1}

  - name: no scrub and no gc for sixteen days
    interval: 4m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x6000}
      - {series: 'decastore_last_scrub_timestamp_seconds', values: 0x6000}
      - {series: 'decastore_last_gc_timestamp_seconds', values: 0x6000}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 16d
        exp_samples:
          - {labels: '{alertname="DecastoreScrubOverdue"}', value: 1}
          - {labels: '{alertname="DecastoreGcOverdue"}', value: 1}

  - name: a store with nothing wrong
    interval: 1m
    input_series:
      - {series: 'decastore_health{state="unavailable"}', values: 0x200}
      - {series: 'decastore_usable_bytes', values: 50x200}
      - {series: 'decastore_used_bytes', values: 50x200}
      - {series: 'decastore_coordinator_up{url="http://a"}', values: 1x200}
      - {series: 'decastore_workers{state="silent"}', values: 0x200}
      - {series: 'decastore_needs_attention', values: 0x200}
      - {series: 'decastore_last_gc_timestamp_seconds', values: 0+60x200}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples: []
