#!/usr/bin/env bash
# Runs check_runs.py on two hosts, which are network namespaces of this machine. Needs root and iproute2.
#
# Each host has a name, a /dev/shm and System V memory of its own, so that data can only cross the link.
# The working folder exists on the first alone. subdiffx and mpirun are those on the PATH.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)

first=subdiffx-$$-a second=subdiffx-$$-b
scratch=$(mktemp -d)
tidy() {
    for host in $first $second; do
        ip netns pids "$host" 2>/dev/null | xargs -r kill -KILL || true
        ip netns delete "$host" 2>/dev/null || true
    done
    rm -rf "$scratch"
}
trap "trap '' INT TERM; tidy" EXIT
trap 'exit 1' INT TERM

# The addresses are of the block for documentation, and are known only within the two namespaces.
ip netns add $first
ip netns add $second
ip -n $first link add wire type veth peer name wire netns $second
number=0
for host in $first $second; do
    ip -n "$host" address add "192.0.2.$((++number))/24" dev wire
    ip -n "$host" link set lo up
    ip -n "$host" link set wire up
done

for host in $first $second; do # MPI passes over a link that has no carrier yet
    timeout 10 sh -c "until ip -n $host link show wire | grep -q 'state UP'; do sleep 0.1; done"
done

# Stands in for ssh: on [-x] HOST COMMAND...
mkdir -p "$scratch/disk/case"
cat >"$scratch/on" <<END
#!/bin/bash
[[ \$1 != -x ]] || shift
host=\$1 hide=true
shift
[[ \$host == $first ]] || hide="mount -t tmpfs none $scratch/disk && cd /"
exec ip netns exec "\$host" unshare --uts --ipc --mount \\
    sh -c "hostname \$host && mount -t tmpfs none /dev/shm && \$hide && \$*"
END
chmod +x "$scratch/on"

cd "$scratch/disk/case"
"$scratch/on" $first exec python "'$scripts/check_runs.py'" \
    mpirun -launcher ssh -launcher-exec "$scratch/on" -iface wire -wdir / -hosts $first,$second -n 2

# The launcher's own messages come to a few kilobytes for each command.
for way in tx rx; do
    bytes=$(ip netns exec $second cat /sys/class/net/wire/statistics/${way}_bytes)
    echo "The second host's link: $bytes bytes ($way)"
    ((bytes > 1000000))
done
