# promtool test rules deploy/alerts.test.yml
# Each alert is silent at first and then fires, for instance a alone.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="iaccf",instance="a"}', values: '1x9 0x20'}
      - {series: 'up{job="iaccf",instance="b"}', values: '1x9 0 1x20'}
      - {series: 'up{job="other",instance="c"}', values: '0x30'}
    alert_rule_test:
      - {alertname: IaccfReplicaDown, eval_time: 10m, exp_alerts: []}
      - alertname: IaccfReplicaDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: iaccf}
            exp_annotations:
              summary: a does not answer scrapes
              description: Check its process, its admin address and the token.

  - interval: 1m
    input_series:
      - {series: 'iaccf_fault_margin{instance="a"}', values: '1x9 -1x20'}
      - {series: 'iaccf_fault_margin{instance="b"}', values: '0x30'}
    alert_rule_test:
      - {alertname: IaccfNoQuorum, eval_time: 10m, exp_alerts: []}
      - alertname: IaccfNoQuorum
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a hears from too few replicas to commit
              description: Its dashboard names the unreachable replicas; bring them back.

  - interval: 1m
    input_series:
      - {series: 'iaccf_fault_margin{instance="a"}', values: '1x9 0x20'}
      - {series: 'iaccf_fault_margin{instance="b"}', values: '1x30'}
      - {series: 'iaccf_fault_margin{instance="c"}', values: '-1x30'}
    alert_rule_test:
      - {alertname: IaccfNoFaultMargin, eval_time: 14m, exp_alerts: []}
      - alertname: IaccfNoFaultMargin
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: One more failure would stop the service, as a sees it
              description: Bring back or replace the missing replicas.

  - interval: 1m
    input_series:
      - {series: 'iaccf_misbehaviour_proofs{instance="a"}', values: '0x9 1x20'}
    alert_rule_test:
      - {alertname: IaccfMisbehaviour, eval_time: 9m, exp_alerts: []}
      - alertname: IaccfMisbehaviour
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a has saved a proof of misbehaviour
              description: Its Accountability page names the members. Moving the proof out of data/proofs ends this alert.

  - interval: 1m
    input_series:
      - {series: 'iaccf_waiting_requests{instance="a"}', values: '3x30'}
      - {series: 'iaccf_oldest_waiting_request_seconds{instance="a"}', values: '0x9 60+60x20'}
      - {series: 'iaccf_waiting_requests{instance="b"}', values: '0x30'}
      - {series: 'iaccf_oldest_waiting_request_seconds{instance="b"}', values: '60x30'}
    alert_rule_test:
      - {alertname: IaccfRequestsStuck, eval_time: 10m, exp_alerts: []}
      - alertname: IaccfRequestsStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: A request has waited over 30 s at a
              description: See its Protocol page for batches that do not commit.

  - interval: 1m
    input_series:
      - {series: 'iaccf_view_changes_total{instance="a",reason="silence"}', values: '0x9 1 2 3 4x10'}
      - {series: 'iaccf_view_changes_total{instance="a",reason="stuck_batch"}', values: '0x9 1 2 3 4x10'}
    alert_rule_test:
      - {alertname: IaccfFrequentViewChanges, eval_time: 10m, exp_alerts: []}
      - alertname: IaccfFrequentViewChanges
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a keeps changing view
              description: Its Protocol page gives the reasons. A slow network needs a longer view timeout.

  - interval: 1m
    input_series:
      - {series: 'iaccf_lag_batches{instance="a"}', values: '0x9 5000x20'}
      - {series: 'iaccf_lag_batches{instance="b"}', values: '20x30'}
    alert_rule_test:
      - {alertname: IaccfReplicaBehind, eval_time: 19m, exp_alerts: []}
      - alertname: IaccfReplicaBehind
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a stays over 1,000 batches behind
              description: Its Actors page shows what holds it back.

  - interval: 1m
    input_series:
      - {series: 'iaccf_refusals_total{instance="a",reason="busy"}', values: '0x9 600+600x20'}
      - {series: 'iaccf_refusals_total{instance="a",reason="expired"}', values: '0+600x30'}
    alert_rule_test:
      - {alertname: IaccfOverloaded, eval_time: 15m, exp_alerts: []}
      - alertname: IaccfOverloaded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: busy}
            exp_annotations:
              summary: a keeps refusing requests as busy
              description: Lower the load, or relieve the bottleneck on its Actors page.

  - interval: 1m
    input_series:
      - {series: 'iaccf_sync_seconds_bucket{instance="a",le="0.256"}', values: '0+90x30'}
      - {series: 'iaccf_sync_seconds_bucket{instance="a",le="0.512"}', values: '0+100x30'}
      - {series: 'iaccf_sync_seconds_bucket{instance="a",le="+Inf"}', values: '0+100x30'}
      - {series: 'iaccf_sync_seconds_bucket{instance="b",le="0.128"}', values: '0+100x30'}
      - {series: 'iaccf_sync_seconds_bucket{instance="b",le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: IaccfSlowDisk, eval_time: 9m, exp_alerts: []}
      - alertname: IaccfSlowDisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Ledger syncs at a take over 250 ms
              description: Votes wait for syncs; give the data folder a faster or quieter disk.

  - interval: 1m
    input_series:
      - {series: 'iaccf_disk_free_bytes{instance="a"}', values: '11x9 9x20'}
      - {series: 'iaccf_disk_size_bytes{instance="a"}', values: '100x30'}
    alert_rule_test:
      - {alertname: IaccfDiskFilling, eval_time: 14m, exp_alerts: []}
      - alertname: IaccfDiskFilling
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The disk of a is over 90% full
              description: Add space, or move history to a cold folder, before a write fails.

  - interval: 1m
    input_series:
      - {series: 'iaccf_store_bytes{instance="a"}', values: '49x9 51x20'}
      - {series: 'iaccf_disk_free_bytes{instance="a"}', values: '100x30'}
    alert_rule_test:
      - {alertname: IaccfStoreFilling, eval_time: 14m, exp_alerts: []}
      - alertname: IaccfStoreFilling
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The store of a is outgrowing its disk
              description: Add space. Catching up needs room for a snapshot and a second store.

  - interval: 1m
    input_series:
      - {series: 'iaccf_bad_peer_messages_total{instance="a"}', values: '2x9 3x20'}
    alert_rule_test:
      - {alertname: IaccfBadPeerMessages, eval_time: 9m, exp_alerts: []}
      - alertname: IaccfBadPeerMessages
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a got peer messages that failed their checks
              description: A peer is faulty or runs another release; read this replica's log.

  - interval: 1m
    input_series:
      - {series: 'iaccf_warnings{instance="a"}', values: '0x9 1x20'}
    alert_rule_test:
      - {alertname: IaccfReplicaWarning, eval_time: 14m, exp_alerts: []}
      - alertname: IaccfReplicaWarning
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has a warning for its operator
              description: Its Overview page says what is wrong, and what to do.

  - interval: 1m
    input_series:
      - {series: 'iaccf_key_in_use_twice{instance="a",replica="r"}', values: '0x9 1x20'}
      - {series: 'iaccf_key_in_use_twice{instance="a",replica="s"}', values: '0x30'}
    alert_rule_test:
      - {alertname: IaccfKeyInUseTwice, eval_time: 9m, exp_alerts: []}
      - alertname: IaccfKeyInUseTwice
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, replica: r}
            exp_annotations:
              summary: A copy of r seems to be running, as a sees it
              description: Stop the copy at once. If the two sign contradictions, their member is blamed.

  - interval: 1m
    input_series:
      - {series: 'iaccf_actor_stuck{instance="a"}', values: '0x9 1x20'}
    alert_rule_test:
      - {alertname: IaccfActorStuck, eval_time: 10m, exp_alerts: []}
      - alertname: IaccfActorStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: An actor of a is stuck
              description: Its Overview page says which. Check the disk, and restart the replica.

  - interval: 1m
    input_series:
      - {series: 'iaccf_cold_trouble{instance="a"}', values: '0x9 1x70'}
      - {series: 'iaccf_cold_waiting_segments{instance="a"}', values: '16x9 17x70'}
    alert_rule_test:
      - {alertname: IaccfColdFolderTrouble, eval_time: 14m, exp_alerts: []}
      - alertname: IaccfColdFolderTrouble
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The cold folder of a is in trouble
              description: Its Overview page says how. Meanwhile it may be unable to answer a demand.
      - {alertname: IaccfColdFolderBehind, eval_time: 69m, exp_alerts: []}
      - alertname: IaccfColdFolderBehind
        eval_time: 71m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: History at a is slow to move to the cold folder
              description: The first disk fills meanwhile; give the cold folder faster storage.
