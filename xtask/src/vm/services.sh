#!/bin/sh
# The tests under systemd and podman. All traffic is on loopback.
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

# With the DaemonSet's privileges, in a network of its own, beside a kubelet's directories.
our_image_names_a_pod() {
    uid=0b3c9f0e-6d1a-4c1e-9a57-2f6f3c1d7e44
    mkdir -p "/var/log/pods/shop_checkout-7d9f_$uid" /var/log/containers
    systemd-run --quiet --slice "kubepods-pod$(echo $uid | tr - _).slice" /bin/busybox sh -c "$FETCH"
    capabilities=$(sed -n 's/ *add: \[\(.*\)\]/\1/p' /root/daemonset.yml | tr -d ' ')
    mounts=$(sed -n 's/.*mountPath: \([^,]*\),.*/--volume=\1:\1:ro/p' /root/daemonset.yml)
    podman load --quiet --input /root/image.tar &&
        podman run --detach --name least --pid host --network none --read-only --cap-drop all \
            --cap-add "$capabilities" $mounts "$(podman images --quiet)" --listen 19464 --group-by pod || return
    inside=$(podman inspect --format '{{.State.Pid}}' least)
    scrape() { nsenter -t "$inside" -n sh -c 'ip link set lo up; wget -q -O /tmp/page http://127.0.0.1:19464/metrics'; }
    named() { scrape && grep -q '^least_bpf_segments_received_total{pod="shop/checkout-7d9f"} [1-9]' /tmp/page; }
    soon named && ! grep '^least_bpf_warning_active{warning=".*_unseen"} 1' /tmp/page
}

passed=0 failed=0
for test in a_unit_is_followed_through_a_restart an_unknown_name_lists_the_near_ones \
    a_container_is_followed_under_cgroupfs a_container_is_followed_under_systemd \
    our_unit_serves_metrics_by_container our_image_names_a_pod; do
    if "$test" >/tmp/log 2>&1; then
        echo "test $test ... ok"
        passed=$((passed + 1))
    else
        echo "test $test ... FAILED"
        tail /tmp/log
        journalctl --quiet --lines 5 --unit least-bpf
        failed=$((failed + 1))
    fi
done
[ "$failed" != 0 ] || echo "test result: ok. $passed passed; 0 failed"
echo "vm: the tests exited with status $failed"
stty onlcr </dev/console
poweroff -f
