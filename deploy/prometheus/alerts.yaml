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
          summary: No coordinator reports, so no object can be read or written.

      - alert: DecastoreCannotLoseACluster
        expr: min(decastore_tolerated_clusters) == 0
        for: 30m
        labels: {severity: page}
        annotations:
          summary: The store would not survive the loss of a cluster. Check that a worker runs.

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
