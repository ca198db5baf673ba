# Prometheus alert rules. IaccfReplicaDown expects the scrape job to be named iaccf.
groups:
  - name: iaccf
    rules:
      - alert: IaccfReplicaDown
        expr: up{job="iaccf"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
          description: Check its process, its admin address and the token.

      - alert: IaccfNoQuorum
        expr: iaccf_fault_margin < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears from too few replicas to commit"
          description: Its dashboard names the unreachable replicas; bring them back.

      - alert: IaccfNoFaultMargin
        expr: iaccf_fault_margin == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One more failure would stop the service, as {{ $labels.instance }} sees it"
          description: Bring back or replace the missing replicas.

      - alert: IaccfMisbehaviour
        expr: iaccf_misbehaviour_proofs > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has saved a proof of misbehaviour"
          description: Its Accountability page names the members. Moving the proof out of data/proofs ends this alert.

      - alert: IaccfKeyInUseTwice
        expr: iaccf_key_in_use_twice > 0
        labels: {severity: critical}
        annotations:
          summary: "A copy of {{ $labels.replica }} seems to be running, as {{ $labels.instance }} sees it"
          description: Stop the copy at once. If the two sign contradictions, their member is blamed.

      - alert: IaccfActorStuck
        expr: iaccf_actor_stuck > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "An actor of {{ $labels.instance }} is stuck"
          description: Its Overview page says which. Check the disk, and restart the replica.

      - alert: IaccfRequestsStuck
        expr: iaccf_waiting_requests > 0 and iaccf_oldest_waiting_request_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A request has waited over 30 s at {{ $labels.instance }}"
          description: See its Protocol page for batches that do not commit.

      - alert: IaccfFrequentViewChanges
        expr: sum without (reason) (increase(iaccf_view_changes_total[10m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps changing view"
          description: Its Protocol page gives the reasons. A slow network needs a longer view timeout.

      - alert: IaccfReplicaBehind
        expr: iaccf_lag_batches > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} stays over 1,000 batches behind"
          description: Its Actors page shows what holds it back.

      - alert: IaccfOverloaded
        expr: rate(iaccf_refusals_total{reason="busy"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests as busy"
          description: Lower the load, or relieve the bottleneck on its Actors page.

      - alert: IaccfSlowDisk
        expr: histogram_quantile(0.99, rate(iaccf_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Ledger syncs at {{ $labels.instance }} take over 250 ms"
          description: Votes wait for syncs; give the data folder a faster or quieter disk.

      - alert: IaccfDiskFilling
        expr: iaccf_disk_free_bytes / iaccf_disk_size_bytes < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 90% full"
          description: Add space, or move history to a cold folder, before a write fails.

      - alert: IaccfStoreFilling
        expr: iaccf_disk_free_bytes < 2 * iaccf_store_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} is outgrowing its disk"
          description: Add space. Catching up needs room for a snapshot and a second store.

      - alert: IaccfColdFolderTrouble
        expr: iaccf_cold_trouble > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The cold folder of {{ $labels.instance }} is in trouble"
          description: Its Overview page says how. Meanwhile it may be unable to answer a demand.

      - alert: IaccfColdFolderBehind
        expr: iaccf_cold_waiting_segments > 16
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "History at {{ $labels.instance }} is slow to move to the cold folder"
          description: The first disk fills meanwhile; give the cold folder faster storage.

      - alert: IaccfBadPeerMessages
        expr: increase(iaccf_bad_peer_messages_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} got peer messages that failed their checks"
          description: A peer is faulty or runs another release; read this replica's log.

      - alert: IaccfReplicaWarning
        expr: iaccf_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a warning for its operator"
          description: Its Overview page says what is wrong, and what to do.
