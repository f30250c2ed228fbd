groups:
  - name: decastore
    rules:
      - alert: DecastoreUnavailable
        expr: max(decastore_health{state="unavailable"}) == 1
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Some data cannot be read or written. Run `decastore status` and bring nodes back.

      - alert: DecastoreNoCoordinator
        expr: absent(decastore_health)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No coordinator reports. All are down, or etcd has no quorum. Nothing is served.

      - alert: DecastoreCannotLoseACluster
        expr: min(decastore_tolerated_clusters) == 0
        for: 30m
        labels: {severity: page}
        annotations:
          summary: The store would not survive the loss of a cluster. `decastore status` says why.

      - alert: DecastoreNodeDown
        expr: max by (node, cluster) (decastore_node_up) == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Node {{ $labels.node }} of cluster {{ $labels.cluster }} is down.

      - alert: DecastoreDiskFilling
        expr: decastore_node_free_bytes / decastore_node_disk_bytes < 0.1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: The disk of {{ $labels.instance }} is over 90% full. Add a node to its cluster.

      - alert: DecastoreDiskRotting
        expr: increase(decastore_node_damaged_shards_total[1d]) > 0
        labels: {severity: ticket}
        annotations:
          summary: Shards on {{ $labels.instance }} failed their checksums. Test the disk.

      - alert: DecastoreNodeFailing
        expr: max by (node, cluster) (decastore_node_state{state="failing"}) == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Node {{ $labels.node }} cannot write to its disk. Fix or replace the disk.

      - alert: DecastoreNodeSlow
        expr: max by (node, cluster) (decastore_node_state{state="slow"}) == 1
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: Node {{ $labels.node }} answers far more slowly than the others.

      - alert: DecastoreStoreFilling
        expr: >-
          min(decastore_usable_bytes)
          / (min(decastore_usable_bytes) + max(decastore_used_bytes)) < 0.1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: The store is over 90% full. Add nodes, beginning with its fullest cluster.

      - alert: DecastoreCoordinatorDown
        expr: min by (url) (decastore_coordinator_up) == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The coordinator at {{ $labels.url }} is down, or cut off from the catalog.

      - alert: DecastoreEtcdMemberDown
        expr: max by (member) (decastore_etcd_member_up) == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Member {{ $labels.member }} of etcd is down. Without a majority, nothing is served.

      - alert: DecastoreWorkerSilent
        expr: max(decastore_workers{state="silent"}) > 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: A worker has gone silent. Start it again.

      - alert: DecastoreScrubOverdue
        # Twice the worker's default period. The wait lets a new store have its first scrub.
        expr: time() - max(decastore_last_scrub_timestamp_seconds) > 14 * 86400
        for: 1d
        labels: {severity: ticket}
        annotations:
          summary: No scrub has ended in two weeks. Start a worker, or run `decastore scrub`.

      - alert: DecastoreGcOverdue
        expr: time() - max(decastore_last_gc_timestamp_seconds) > 86400
        for: 6h
        labels: {severity: ticket}
        annotations:
          summary: No gc has ended in a day. Start a worker, or run `decastore gc`.

      - alert: DecastoreRecoveryWaiting
        expr: max(decastore_recovery_awaited_nodes) > 0
        for: 15m
        labels: {severity: page}
        annotations:
          summary: The catalog's recovery waits for nodes. `decastore status` names them.

      - alert: DecastoreNeedsAttention
        expr: max(decastore_needs_attention) == 1
        for: 2h
        labels: {severity: ticket}
        annotations:
          summary: Something has needed attention for two hours. `decastore status` says what.
