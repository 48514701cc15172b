#!/usr/bin/env bash
# Builds the Dockerfile, or checks the image, with Docker, Podman or buildah.
#
#   image.sh build | check
#   image.sh base      makes only the local stand-ins, and tries a container of them
#
#   IMAGE      the image's name. The default is subdiffx.
#   BUILDER    docker, podman or buildah. The default is the first of them that works.
#   BASE       the base image, in place of the Dockerfile's. BASE=local needs no registry: it makes a
#              Debian with debootstrap, as root, and takes this machine's micromamba and certificates.
#   INSTALLER  the image that has micromamba, in place of the Dockerfile's.
set -euo pipefail
cd "$(dirname "$0")/.."

image=${IMAGE:-subdiffx}
local_base=subdiffx-debian
local_installer=subdiffx-installer
nobody=1234:1234 # in no list of users

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

find_builder() {
    local candidate
    for candidate in ${BUILDER:-docker podman buildah}; do
        if "$candidate" info >/dev/null 2>&1; then # Docker's client may be there without an engine
            echo "$candidate"
            return
        fi
    done
    return 1
}

builder=$(find_builder) || fail "Found no working ${BUILDER:-docker, podman or buildah}. Install or start one."
limits=()
if [[ $builder == buildah ]]; then
    # A chroot needs no container runtime. By default, buildah asks for higher limits than a job may have.
    export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}
    files=$(ulimit -Hn)
    processes=$({ ulimit -Hu && cat /proc/sys/kernel/pid_max; } | grep -v unlimited | sort -n | head -n 1)
    limits=(--ulimit "nofile=$files:$files" --ulimit "nproc=$processes:$processes")
fi

container='' scratch=''
tidy() {
    if [[ -n $container ]]; then buildah rm "$container" >/dev/null; fi
    if [[ -n $scratch ]]; then rm -rf --one-file-system "$scratch"; fi
    container='' scratch=''
}
trap "trap '' INT TERM; tidy" EXIT
trap 'exit 1' INT TERM

# import FOLDER NAME
import() {
    local path=PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
    if [[ $builder == buildah ]]; then
        container=$(buildah from scratch)
        buildah add --quiet "$container" "$1" /
        buildah config --env $path "$container"
        buildah commit --quiet --rm "$container" "$2" >/dev/null
        container=''
    else
        tar -C "$1" -c . | "$builder" import --change "ENV $path" - "$2" >/dev/null
    fi
}

# inside IMAGE COMMAND...: as an ordinary user with no home.
inside() {
    if [[ $builder == buildah ]]; then
        container=$(buildah from --pull=never "${limits[@]}" --shm-size=1g "$1")
        buildah run --user $nobody --env HOME=/nonexistent "$container" -- "${@:2}"
        tidy
    else
        "$builder" run --rm --pull=never --shm-size=1g --user $nobody --env HOME=/nonexistent "$@"
    fi
}

exists() {
    "$builder" inspect --type image "$1" >/dev/null 2>&1
}

make_base() {
    local micromamba
    micromamba=$(command -v micromamba) || fail "BASE=local needs micromamba on the PATH."
    scratch=$(mktemp -d)
    install -D "$micromamba" "$scratch/installer/bin/micromamba"
    install -D -m 644 "${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}" \
        "$scratch/installer/etc/ssl/certs/ca-certificates.crt"
    import "$scratch/installer" $local_installer
    if ! exists $local_base; then
        { ((EUID == 0)) && command -v debootstrap >/dev/null; } || fail "BASE=local needs debootstrap, and root."
        echo "Making the image $local_base with debootstrap"
        debootstrap --variant=minbase trixie "$scratch/debian" >"$scratch/log" || fail "$(tail "$scratch/log")"
        rm -rf "$scratch"/debian/{var/cache/apt/*,var/lib/apt/lists/*,usr/share/{doc,info,locale,man}/*,dev/*}
        import "$scratch/debian" $local_base
    fi
    tidy
}

case ${1:-} in
base)
    make_base
    inside $local_base true
    ;;
build)
    if [[ ${BASE:-} == local ]]; then
        make_base
        BASE=$local_base INSTALLER=$local_installer
    fi
    echo "Building the image $image with $builder"
    "$builder" build ${limits[@]+"${limits[@]}"} --tag "$image" \
        ${BASE:+--build-arg "BASE=$BASE"} ${INSTALLER:+--build-arg "INSTALLER=$INSTALLER"} .
    ;;
check)
    exists "$image" || fail "$builder has no image $image. Build it with: make image"
    inside "$image" python -c "$(<scripts/check_runs.py)"
    ;;
*)
    fail "Usage: image.sh build | check | base"
    ;;
esac
