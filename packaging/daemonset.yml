# Serves each node's metrics on port 19464, by pod. Import the image from `cargo xtask dist` on each
# node, or push it to your registry and name it below. It needs no service account, and no runtime's
# socket. podmonitor.yml has Prometheus Operator scrape it.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: least-bpf
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: least-bpf }
  template:
    metadata:
      labels: { app.kubernetes.io/name: least-bpf }
    spec:
      automountServiceAccountToken: false
      # Every other namespace, the node's own included, is entered through its processes.
      hostPID: true
      nodeSelector: { kubernetes.io/os: linux }
      tolerations: [{ operator: Exists }]
      containers:
        - name: least-bpf
          image: localhost/least-bpf:0.1.0
          args: [--listen, "0.0.0.0:19464", --group-by, pod]
          ports: [{ name: metrics, containerPort: 19464 }]
          resources:
            requests: { cpu: 20m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext:
            readOnlyRootFilesystem: true
            # The runtimes' profile forbids a look at unconfined processes' namespaces.
            appArmorProfile: { type: Unconfined }
            # SELinux's usual type for containers, container_t, may not load eBPF programs.
            seLinuxOptions: { type: spc_t }
            seccompProfile: { type: RuntimeDefault }
            capabilities:
              drop: [ALL]
              # The reasons are in least-bpf.service. From Linux 6.6 on, the last two can go.
              add: [BPF, PERFMON, NET_ADMIN, SYS_ADMIN, SYS_PTRACE, NET_RAW, SYS_RESOURCE]
          volumeMounts:
            - { name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true }
            # Only the names in these two are read.
            - { name: pod-logs, mountPath: /var/log/pods, readOnly: true }
            - { name: container-logs, mountPath: /var/log/containers, readOnly: true }
      volumes:
        - { name: cgroups, hostPath: { path: /sys/fs/cgroup } }
        - { name: pod-logs, hostPath: { path: /var/log/pods } }
        - { name: container-logs, hostPath: { path: /var/log/containers } }
