# Example rules for a scrape job named least-bpf. They work with any --group-by, or none.
# retired="" leaves out what was counted under other names before. The thresholds are starting points.
groups:
  - name: least-bpf
    rules:
      # The floor on traffic keeps one loss on an idle host from counting as a high rate.
      - alert: LeastBpfHighLoss
        expr: >
          rate(least_bpf_segments_lost_total{retired=""}[5m]) / rate(least_bpf_segments_sent_total{retired=""}[5m]) > 0.01
          and rate(least_bpf_segments_sent_total{retired=""}[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Of the segments sent, {{ $value | humanizePercentage }} never arrive.

      - alert: LeastBpfNeedlessRetransmissions
        expr: >
          rate(least_bpf_segments_spurious_total{retired=""}[5m]) / rate(least_bpf_segments_sent_total{retired=""}[5m]) > 0.01
          and rate(least_bpf_segments_sent_total{retired=""}[5m]) > 10
        for: 10m
        labels: { severity: info }
        annotations:
          summary: Data that had arrived is sent again; look for reordering or delay spikes.

      # On a dead path no ACK settles a loss, but the stalled time grows with each timeout.
      - alert: LeastBpfStalled
        expr: rate(least_bpf_stalled_seconds_total{retired=""}[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Connections stand waiting for the retransmission timer.

      # Each second, streams wait for half a second in all.
      - alert: LeastBpfLossDelays
        expr: rate(least_bpf_loss_delay_seconds_sum[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Applications wait for lost data; see the label direction.

      - alert: LeastBpfLocalDrops
        expr: rate(least_bpf_local_drops_total{retired=""}[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The host itself refuses sends; look at its qdiscs and firewall.

      - alert: LeastBpfMissesEvents
        expr: >
          increase(least_bpf_events_dropped_total[15m])
          + increase(least_bpf_connections_missed_total[15m])
          + increase(least_bpf_programs_skipped_total[15m]) > 0
        labels: { severity: info }
        annotations:
          summary: The figures have gaps; raise --ring-size or --max-connections.

      # The counter catches short connections, and the gauge long ones and the run as a whole.
      - alert: LeastBpfDoubtfulFigures
        expr: >
          increase(least_bpf_connections_warned_total{warning=~"acks_unseen|ledger_full"}[15m]) > 0
          or least_bpf_warning_active{warning=~"acks_unseen|ledger_full|events_dropped|namespace_unseen|processes_unseen"} == 1
        for: 20m
        labels: { severity: info }
        annotations:
          summary: Figures carry the warning {{ $labels.warning }}.

      - alert: LeastBpfTooManyGroups
        expr: >
          least_bpf_connections_total{remote="(all others)"} > 0
          or least_bpf_connections_total{port="(all others)"} > 0
          or least_bpf_connections_total{process="(all others)"} > 0
          or least_bpf_connections_total{cgroup="(all others)"} > 0
          or least_bpf_connections_total{unit="(all others)"} > 0
          or least_bpf_connections_total{container="(all others)"} > 0
          or least_bpf_connections_total{pod="(all others)"} > 0
        labels: { severity: info }
        annotations:
          summary: New groups get no series of their own; raise --max-metric-groups.

      - alert: LeastBpfStale
        expr: increase(least_bpf_refreshes_total[5m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: least-bpf answers scrapes but no longer reads events.

      - alert: LeastBpfDown
        expr: up{job="least-bpf"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: least-bpf cannot be scraped.

      - alert: LeastBpfInboundLoss
        expr: >
          rate(least_bpf_inbound_segments_lost_total{retired=""}[5m]) / rate(least_bpf_segments_received_total{retired=""}[5m]) > 0.01
          and rate(least_bpf_segments_received_total{retired=""}[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Data gets lost on its way to this host.

      # Path MTU discovery drops one flight for each new peer, which is no fault.
      - alert: LeastBpfHostDrops
        expr: >
          delta(least_bpf_finding_packets{code="dropped_here",cause!="path_mtu"}[5m]) > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: This machine's kernel drops packets; see the labels reason and device.

      - alert: LeastBpfListenOverflows
        expr: >
          rate(least_bpf_listen_overflows_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A listener turns connections away; raise its backlog, or accept faster.

      - alert: LeastBpfHandshakesRetried
        expr: >
          rate(least_bpf_handshakes_retried_total{retired=""}[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: SYNs go unanswered, and each costs a second or more.

      - alert: LeastBpfZeroWindow
        expr: >
          rate(least_bpf_zero_window_seconds_total{retired=""}[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Data waits because a peer does not read; that is not the network.

      - alert: LeastBpfMtuBlackHole
        expr: >
          time() - least_bpf_finding_last_sign_timestamp_seconds{cause="mtu_black_hole"} < 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Large packets vanish; look for a tunnel and blocked ICMP.

      - alert: LeastBpfCorruption
        expr: >
          delta(least_bpf_finding_packets{code="corruption"}[5m]) > 30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Packets arrive with bad checksums; look at middleboxes and checksum offload.

      # A client that goes away now and then is no fault.
      - alert: LeastBpfPeersSilent
        expr: >
          delta(least_bpf_finding_connections{code="peer_silent"}[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Peers stop answering; see the label cause.

      - alert: LeastBpfConnectsFail
        expr: >
          rate(least_bpf_handshakes_failed_total{retired=""}[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Attempts to connect are refused, go unanswered or find no local port.
