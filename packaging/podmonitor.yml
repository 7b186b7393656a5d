# Has Prometheus Operator scrape the pods of daemonset.yml. Apply both in one namespace, and give
# this one the labels that your Prometheus's podMonitorSelector asks for.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: least-bpf
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: least-bpf }
  # alerts.yml expects the job least-bpf. The Operator's default is NAMESPACE/least-bpf.
  jobLabel: app.kubernetes.io/name
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        # The Operator sets these two to least-bpf's own pod and container, which would displace the
        # label of --group-by. Unlike honorLabels, this also works under overrideHonorLabels.
        - { action: labeldrop, regex: pod|container }
        # The figures are the node's, and a pod's address changes with each rollout.
        - { sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance }
