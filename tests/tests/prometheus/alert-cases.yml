# For `promtool test rules`. Each case has series that must fire beside some that must not.
rule_files: [../../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'least_bpf_segments_sent_total{instance="bad"}', values: 0+6000x30 }
      - { series: 'least_bpf_segments_lost_total{instance="bad"}', values: 0+120x30 }
      - { series: 'least_bpf_segments_sent_total{instance="good"}', values: 0+6000x30 }
      - { series: 'least_bpf_segments_lost_total{instance="good"}', values: 0+30x30 }
      - { series: 'least_bpf_segments_sent_total{instance="idle"}', values: 0+10x30 }
      - { series: 'least_bpf_segments_lost_total{instance="idle"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: LeastBpfHighLoss
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Of the segments sent, 2% never arrive.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_segments_sent_total{instance="bad"}', values: 0+6000x30 }
      - { series: 'least_bpf_segments_spurious_total{instance="bad"}', values: 0+120x30 }
      - { series: 'least_bpf_segments_sent_total{instance="good"}', values: 0+6000x30 }
      - { series: 'least_bpf_segments_spurious_total{instance="good"}', values: 0+30x30 }
      - { series: 'least_bpf_segments_sent_total{instance="idle"}', values: 0+10x30 }
      - { series: 'least_bpf_segments_spurious_total{instance="idle"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: LeastBpfNeedlessRetransmissions
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: info, instance: bad }
            exp_annotations:
              summary: Data that had arrived is sent again; look for reordering or delay spikes.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_stalled_seconds_total{instance="bad"}', values: 0+60x30 }
      - { series: 'least_bpf_stalled_seconds_total{instance="good"}', values: 0+6x30 }
    alert_rule_test:
      - alertname: LeastBpfStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Connections stand waiting for the retransmission timer.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_loss_delay_seconds_sum{instance="bad",direction="out"}', values: 0+60x30 }
      - { series: 'least_bpf_loss_delay_seconds_sum{instance="good",direction="out"}', values: 0+6x30 }
    alert_rule_test:
      - alertname: LeastBpfLossDelays
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, direction: out }
            exp_annotations:
              summary: Applications wait for lost data; see the label direction.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_local_drops_total{instance="bad"}', values: 0+600x30 }
      - { series: 'least_bpf_local_drops_total{instance="good"}', values: 0+6x30 }
    alert_rule_test:
      - alertname: LeastBpfLocalDrops
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: The host itself refuses sends; look at its qdiscs and firewall.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_events_dropped_total{instance="events_dropped"}', values: 0x24 3x5 }
      - { series: 'least_bpf_connections_missed_total{instance="events_dropped"}', values: 7x30 }
      - { series: 'least_bpf_programs_skipped_total{instance="events_dropped"}', values: 7x30 }
      - { series: 'least_bpf_events_dropped_total{instance="connections_missed"}', values: 7x30 }
      - { series: 'least_bpf_connections_missed_total{instance="connections_missed"}', values: 0x24 3x5 }
      - { series: 'least_bpf_programs_skipped_total{instance="connections_missed"}', values: 7x30 }
      - { series: 'least_bpf_events_dropped_total{instance="programs_skipped"}', values: 7x30 }
      - { series: 'least_bpf_connections_missed_total{instance="programs_skipped"}', values: 7x30 }
      - { series: 'least_bpf_programs_skipped_total{instance="programs_skipped"}', values: 0x24 3x5 }
      - { series: 'least_bpf_events_dropped_total{instance="good"}', values: 7x30 }
      - { series: 'least_bpf_connections_missed_total{instance="good"}', values: 7x30 }
      - { series: 'least_bpf_programs_skipped_total{instance="good"}', values: 7x30 }
    alert_rule_test:
      - alertname: LeastBpfMissesEvents
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: info, instance: events_dropped }
            exp_annotations:
              summary: The figures have gaps; raise --ring-size or --max-connections.
          - exp_labels: { severity: info, instance: connections_missed }
            exp_annotations:
              summary: The figures have gaps; raise --ring-size or --max-connections.
          - exp_labels: { severity: info, instance: programs_skipped }
            exp_annotations:
              summary: The figures have gaps; raise --ring-size or --max-connections.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_connections_warned_total{instance="short",warning="acks_unseen"}', values: 0+1x30 }
      - { series: 'least_bpf_warning_active{instance="long",warning="acks_unseen"}', values: 1x30 }
      - { series: 'least_bpf_warning_active{instance="good",warning="acks_unseen"}', values: 0x30 }
      - { series: 'least_bpf_connections_warned_total{instance="good",warning="unsettled"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: LeastBpfDoubtfulFigures
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: info, instance: short, warning: acks_unseen }
            exp_annotations:
              summary: Figures carry the warning acks_unseen.
          - exp_labels: { severity: info, instance: long, warning: acks_unseen }
            exp_annotations:
              summary: Figures carry the warning acks_unseen.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_connections_total{instance="bad",remote="(all others)"}', values: 0+1x30 }
      - { series: 'least_bpf_connections_total{instance="good",remote="(all others)"}', values: 0x30 }
      - { series: 'least_bpf_connections_total{instance="good",remote="10.0.0.2"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: LeastBpfTooManyGroups
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: info, instance: bad, remote: (all others) }
            exp_annotations:
              summary: New groups get no series of their own; raise --max-metric-groups.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_refreshes_total{instance="bad"}', values: 9x30 }
      - { series: 'least_bpf_refreshes_total{instance="good"}', values: 0+30x30 }
    alert_rule_test:
      - alertname: LeastBpfStale
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: least-bpf answers scrapes but no longer reads events.

  - interval: 1m
    input_series:
      - { series: 'up{instance="bad",job="least-bpf"}', values: 0x30 }
      - { series: 'up{instance="good",job="least-bpf"}', values: 1x30 }
    alert_rule_test:
      - alertname: LeastBpfDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, job: least-bpf }
            exp_annotations:
              summary: least-bpf cannot be scraped.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_segments_received_total{instance="bad"}', values: 0+6000x30 }
      - { series: 'least_bpf_inbound_segments_lost_total{instance="bad"}', values: 0+120x30 }
      - { series: 'least_bpf_segments_received_total{instance="good"}', values: 0+6000x30 }
      - { series: 'least_bpf_inbound_segments_lost_total{instance="good"}', values: 0+30x30 }
    alert_rule_test:
      - alertname: LeastBpfInboundLoss
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Data gets lost on its way to this host.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_finding_packets{instance="bad",code="dropped_here",reason="QDISC_DROP"}', values: 0+600x30 }
      - { series: 'least_bpf_finding_packets{instance="good",code="dropped_here"}', values: 9000+0x30 }
      - { series: 'least_bpf_finding_packets{instance="mtu",code="dropped_here",cause="path_mtu"}', values: 0+600x30 }
    alert_rule_test:
      - alertname: LeastBpfHostDrops
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, code: dropped_here, reason: QDISC_DROP }
            exp_annotations:
              summary: This machine's kernel drops packets; see the labels reason and device.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_listen_overflows_total{instance="bad"}', values: 0+60x30 }
      - { series: 'least_bpf_listen_overflows_total{instance="good"}', values: 0+0x30 }
    alert_rule_test:
      - alertname: LeastBpfListenOverflows
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: A listener turns connections away; raise its backlog, or accept faster.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_handshakes_retried_total{instance="bad"}', values: 0+60x30 }
      - { series: 'least_bpf_handshakes_retried_total{instance="good"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: LeastBpfHandshakesRetried
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: SYNs go unanswered, and each costs a second or more.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_zero_window_seconds_total{instance="bad"}', values: 0+60x30 }
      - { series: 'least_bpf_zero_window_seconds_total{instance="good"}', values: 0+6x30 }
    alert_rule_test:
      - alertname: LeastBpfZeroWindow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Data waits because a peer does not read; that is not the network.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_finding_last_sign_timestamp_seconds{instance="bad",cause="mtu_black_hole"}', values: 0+60x30 }
      - { series: 'least_bpf_finding_last_sign_timestamp_seconds{instance="past",cause="mtu_black_hole"}', values: 60+0x30 }
    alert_rule_test:
      - alertname: LeastBpfMtuBlackHole
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, cause: mtu_black_hole }
            exp_annotations:
              summary: Large packets vanish; look for a tunnel and blocked ICMP.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_finding_packets{instance="bad",code="corruption"}', values: 0+60x30 }
      - { series: 'least_bpf_finding_packets{instance="good",code="corruption"}', values: 5+0x30 }
    alert_rule_test:
      - alertname: LeastBpfCorruption
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, code: corruption }
            exp_annotations:
              summary: Packets arrive with bad checksums; look at middleboxes and checksum offload.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_finding_connections{instance="bad",code="peer_silent"}', values: 0+9x30 }
      - { series: 'least_bpf_finding_connections{instance="good",code="peer_silent"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: LeastBpfPeersSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, code: peer_silent }
            exp_annotations:
              summary: Peers stop answering; see the label cause.

  - interval: 1m
    input_series:
      - { series: 'least_bpf_handshakes_failed_total{instance="bad"}', values: 0+60x30 }
      - { series: 'least_bpf_handshakes_failed_total{instance="good"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: LeastBpfConnectsFail
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Attempts to connect are refused, go unanswered or find no local port.
