#!/bin/sh
# Process 1 of the test VM. If it fails the kernel panics, which ends QEMU without a verdict.
set -eu
export PATH=/usr/bin

if [ "${1-}" != --mounted ]; then
    /usr/bin/busybox --install -s /usr/bin
    # The kernel's first file system cannot be pivoted away from, as container tools do.
    # A bind mount of it, laid over it, can.
    mount -o bind / /mnt
    cd /mnt
    mount -o move . /
    exec chroot . /init --mounted
fi

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t devtmpfs devtmpfs /dev
mkdir /dev/pts
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /tmp

# Other modules load on demand, but without this one there is no device to open.
[ -e /dev/net/tun ] || modprobe tun
ip link set lo up
stty -onlcr

echo "vm: Linux $(uname -r)"
# One test at a time: a whole-host test would see its neighbours' connections.
export HOME=/root LEAST_IN_VM=1 RUST_TEST_THREADS=1
unset TERM
status=0
sh /etc/live-tests </dev/null || status=$?
echo "vm: the tests exited with status $status"

# Changing the terminal's settings waits until all output has left.
stty onlcr
poweroff -f
