#!/bin/sh
# The tests under systemd, podman and containerd. All traffic is on loopback.
busybox mkdir -p /applets /srv/root/bin /srv/www
busybox --install -s /applets
export PATH=/usr/local/bin:/applets:/usr/bin:/bin HOME=/root
ip link set lo up
cp /bin/busybox /srv/root/bin/
head -c 100000 /dev/zero >/srv/www/file
httpd -p 8000 -h /srv/www
FETCH='while busybox wget -q -O /dev/null http://127.0.0.1:8000/file; do busybox sleep 1; done'

# Tries a command each second for a minute.
soon() {
    for _ in $(seq 60); do "$@" && return; sleep 1; done
    echo "gave up on: $*"
    return 1
}

# follows FIELD NAME RESTART...: a watch by that name gives rows with it, before and after.
follows() {
    field=$1 name=$2
    shift 2
    least-bpf "--$field" "$name" --format json >/tmp/rows &
    watch=$!
    has_rows() { tail -n "+$1" /tmp/rows | grep -q "\"type\":\"connection\".*\"$field\":\"$name"; }
    soon has_rows 1 && "$@" && sleep 3 && soon has_rows "$(($(wc -l </tmp/rows) + 1))"
    status=$?
    kill "$watch"
    # The server is in another unit, and none of its rows may show.
    wait "$watch" && [ "$status" = 0 ] && ! grep '"local":"127.0.0.1:8000"' /tmp/rows
}

a_unit_is_followed_through_a_restart() {
    systemd-run --quiet --unit shop /bin/busybox sh -c "$FETCH" &&
        follows unit shop systemctl restart shop
}

an_unknown_name_lists_the_near_ones() {
    least-bpf --unit shob 2>&1 | grep 'did you mean "shop.service"'
}

# Each run makes a container with a new id.
run_web() {
    podman rm --force --ignore --time 0 web >/dev/null &&
        podman --cgroup-manager "$1" run --detach --name web --network host --rootfs /srv/root \
            /bin/busybox sh -c "$FETCH" >/dev/null
}

a_container_is_followed_under_cgroupfs() {
    run_web cgroupfs && follows container web run_web cgroupfs
}

a_container_is_followed_under_systemd() {
    run_web systemd && follows container web run_web systemd
}

# counts PORT LABEL: the metrics there count data for that label, with no doubt about it.
counts() {
    wget -q -O /tmp/page "http://127.0.0.1:$1/metrics" &&
        grep -q "^least_bpf_segments_received_total{$2} [1-9]" /tmp/page &&
        ! grep '^least_bpf_warning_active{warning=".*_unseen"} 1' /tmp/page
}

our_unit_serves_metrics_by_container() {
    mkdir -p /etc/default
    echo 'OPTIONS="--group-by container"' >/etc/default/least-bpf
    systemctl start least-bpf && soon counts 19464 'container="web"' && systemctl stop least-bpf &&
        ! systemctl is-failed --quiet least-bpf
}

# A container's cgroup and name, laid out as rootless podman does.
the_drop_in_names_a_rootless_container() {
    id=3f9a1c0be27d4c55a1b2c3d4e5f60718293a4b5c6d7e8f9012345678901234ab
    store=/home/alice/.local/share/containers/storage/overlay-containers
    drop_ins=/etc/systemd/system/least-bpf.service.d
    echo 'alice:x:1000:1000::/home/alice:/bin/sh' >>/etc/passwd
    mkdir -p $store $drop_ins /etc/default
    echo "[{\"id\":\"$id\",\"names\":[\"blog\"]}]" >$store/containers.json
    chown -R 1000:1000 /home/alice
    chmod -R go= /home/alice
    systemd-run --quiet --scope --slice user-1000.slice --unit "libpod-$id" /bin/busybox sh -c "$FETCH" &
    echo 'OPTIONS="--group-by container"' >/etc/default/least-bpf
    calls_it() {
        systemctl daemon-reload && systemctl restart least-bpf && soon counts 19464 "container=\"$1\""
    }
    # Without the capability, the start of the id stands in for the name.
    grep -v ^CapabilityBoundingSet= /root/rootless.conf >$drop_ins/rootless.conf &&
        calls_it "$(echo $id | cut -c 1-12)" &&
        cp /root/rootless.conf $drop_ins/ && calls_it blog &&
        systemctl stop least-bpf "libpod-$id.scope"
}

# What the DaemonSet asks for. Lists are separated by spaces.
wanted() { sed -n "s/$1/\1/p" /root/daemonset.yml | tr -d '",'; }
IMAGE=$(wanted '^ *image: \(.*\)')
ARGUMENTS=$(wanted '^ *args: \[\(.*\)\]')
CAPABILITIES=$(wanted '^ *add: \[\(.*\)\]')
MOUNTS=$(wanted '.*mountPath: \([^,]*\),.*')
SELINUX_TYPE=$(wanted '^ *seLinuxOptions: { type: \(.*\) }')

# each FORMAT WORDS: the format once for each word, which takes the place of &.
each() { for word in $2; do echo "$word" | sed "s|.*|$1|"; done; }

# start_pod NAME UID: a pod's traffic, in the cgroup and with the directories of a kubelet.
start_pod() {
    mkdir -p "/var/log/pods/shop_$1_$2" /var/log/containers
    systemd-run --quiet --slice "kubepods-pod$(echo "$2" | tr - _).slice" /bin/busybox sh -c "$FETCH"
}

# names_pod PID NAME: the least-bpf with that pid, in a network of its own, counts the pod's data.
names_pod() {
    nsenter -t "$1" -n sh -c 'ip link set lo up; wget -q -O /tmp/page http://127.0.0.1:19464/metrics' &&
        grep -q "^least_bpf_segments_received_total{pod=\"shop/$2\"} [1-9]" /tmp/page &&
        ! grep '^least_bpf_warning_active{warning=".*_unseen"} 1' /tmp/page
}

# SELinux is off here, so this shows only that the type does no harm on such a host.
our_image_names_a_pod_under_podman() {
    start_pod checkout-7d9f 0b3c9f0e-6d1a-4c1e-9a57-2f6f3c1d7e44 &&
        podman load --quiet --input /root/image.tar &&
        podman run --detach --name least --pull never --pid host --network none --read-only \
            --security-opt "label=type:$SELINUX_TYPE" --cap-drop all $(each '--cap-add=&' "$CAPABILITIES") \
            $(each '--volume=&:&:ro' "$MOUNTS") "$IMAGE" $ARGUMENTS &&
        soon names_pod "$(podman inspect --format '{{.State.Pid}}' least)" checkout-7d9f &&
        podman stop least
}

byte() { printf "\\$(printf %03o "$1")"; }

# The kubelet's question before it starts a container: ImageStatus, of the CRI. The request is a gRPC
# frame around two nested protobuf fields, both number 1. The answer is empty for an unknown image.
kubelet_finds() {
    length=${#1}
    { for value in 0 0 0 0 $((length + 4)) 10 $((length + 2)) 10 "$length"; do byte "$value"; done; printf %s "$1"; } |
        curl --silent --show-error --http2-prior-knowledge --unix-socket /run/containerd/containerd.sock \
            --header 'content-type: application/grpc' --header 'te: trailers' --data-binary @- \
            --output /tmp/answer http://localhost/runtime.v1.ImageService/ImageStatus &&
        grep -q sha256: /tmp/answer
}

our_image_names_a_pod_under_containerd() {
    # ctr cannot drop all capabilities at once. With NET_RAW, these are its defaults.
    unwanted='AUDIT_WRITE CHOWN DAC_OVERRIDE FOWNER FSETID KILL MKNOD NET_BIND_SERVICE SETFCAP SETGID
        SETPCAP SETUID SYS_CHROOT'
    export CONTAINERD_NAMESPACE=k8s.io CONTAINERD_SNAPSHOTTER=native
    start_pod cart-5c4b 7e1d2a90-44b7-4f0a-8c3e-91d5b6a2f803 &&
        systemd-run --quiet --unit runtime --service-type notify --property Delegate=yes /usr/bin/containerd &&
        ! kubelet_finds "$IMAGE" &&
        ctr image import /root/image.tar &&
        soon kubelet_finds "$IMAGE" &&
        ctr run --detach --with-ns pid:/proc/1/ns/pid --read-only --seccomp \
            $(each '--cap-drop=CAP_&' "$unwanted") $(each '--cap-add=CAP_&' "$CAPABILITIES") \
            $(each '--mount=type=bind,src=&,dst=&,options=rbind:ro' "$MOUNTS") \
            "$IMAGE" least /least-bpf $ARGUMENTS &&
        soon names_pod "$(ctr task list | awk '$1 == "least" { print $2 }')" cart-5c4b
}

passed=0 failed=0
for test in a_unit_is_followed_through_a_restart an_unknown_name_lists_the_near_ones \
    a_container_is_followed_under_cgroupfs a_container_is_followed_under_systemd \
    our_unit_serves_metrics_by_container the_drop_in_names_a_rootless_container \
    our_image_names_a_pod_under_podman our_image_names_a_pod_under_containerd; do
    if "$test" >/tmp/log 2>&1; then
        echo "test $test ... ok"
        passed=$((passed + 1))
    else
        echo "test $test ... FAILED"
        tail /tmp/log
        journalctl --no-pager --quiet --lines 5 --unit least-bpf --unit runtime
        failed=$((failed + 1))
    fi
done
[ "$failed" != 0 ] || echo "test result: ok. $passed passed; 0 failed"
echo "vm: the tests exited with status $failed"
stty onlcr </dev/console
poweroff -f
