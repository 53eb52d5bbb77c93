#!/usr/bin/env bash
# Build the image and run the main job in it, under an unknown user id and with a root that it cannot write.
# Arguments are further keys for the job. Uses Docker if an engine answers; otherwise buildah, as root, on a
# Debian base that debootstrap makes from this machine's mirror.
set -euo pipefail
cd "$(dirname "$0")/.."
image=localhost/swc-pipeline
user=54321:54321
work=$(mktemp -d)
container=
buildah=(buildah --storage-driver vfs)

clean_up() {
    if [ -n "$container" ]; then "${buildah[@]}" rm "$container" >/dev/null; fi
    rm -rf "$work"
}
trap clean_up EXIT

# This machine's package index and certificates reach the build as secrets.
pip_setting() {
    python3 -m pip config list | sed -n -E "s/^(global|install|:env:)\.$1='(.*)'\$/\2/p" | tail -n 1
}
echo '[global]' >"$work/pip.conf"
for key in index-url trusted-host proxy default-timeout; do
    value=$(pip_setting $key)
    if [ -n "$value" ]; then echo "$key = $value" >>"$work/pip.conf"; fi
done
secrets=(--secret "id=pip.conf,src=$work/pip.conf")
authorities=$(pip_setting cert)
if [ -n "$authorities" ]; then
    echo 'cert = /run/secrets/ca.crt' >>"$work/pip.conf"
    secrets+=(--secret "id=ca.crt,src=$authorities")
fi

mkdir -m 1777 "$work/results" "$work/tmp"
if docker info >/dev/null 2>&1; then
    docker build "${secrets[@]}" --tag $image .
    docker image ls $image
    entry_point=$(docker image inspect --format '{{join .Config.Entrypoint " "}}' $image)
    inside() {
        docker run --rm --network none --read-only --user $user --volume "$work/results:/results" \
            --volume "$work/tmp:/tmp" --entrypoint "$1" $image "${@:2}"
    }
else
    base=localhost/swc-base
    if ! "${buildah[@]}" inspect --type image $base >/dev/null 2>&1; then
        # shellcheck disable=SC2016
        mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
        debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$work/root" \
            "${mirror:?Set MIRROR to a Debian mirror, or run apt-get update}" >/dev/null
        rm -rf "$work"/root/{etc/apt/sources.list,etc/hostname,etc/resolv.conf,usr/share/{doc,locale,man}} \
            "$work"/root/var/{cache/apt,lib/apt/lists,log}/*
        container=$("${buildah[@]}" from scratch)
        "${buildah[@]}" add --quiet "$container" "$work/root" /
        "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/bin:/bin "$container"
        "${buildah[@]}" commit --quiet --rm "$container" $base
        container=
    fi
    "${buildah[@]}" rmi $image >/dev/null 2>&1 || true
    "${buildah[@]}" bud --isolation chroot --pull-never "${secrets[@]}" --build-arg BASE_IMAGE=$base --tag $image .
    "${buildah[@]}" images $image
    entry_point=$("${buildah[@]}" inspect --type image --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' $image)
    container=$("${buildah[@]}" from --pull-never $image)
    # buildah has no --read-only, so the folders that any user may write are closed instead.
    find "$("${buildah[@]}" mount "$container")" -type d -perm -o+w -exec chmod go-w {} +
    inside() {
        "${buildah[@]}" run --isolation chroot --user $user --volume "$work/results:/results" \
            --volume "$work/tmp:/tmp" "$container" -- "$@"
    }
fi
read -r -a pipeline <<<"$entry_point"

echo '== Only the volumes can be written'
writable=$(inside find / -xdev \( -path /results -o -path /tmp -o -path /dev -o -path /proc -o -path /sys \
    -o ! -readable \) -prune -o \( -type d -o -type f \) -writable -print)
[ -z "$writable" ] || { echo "Writable: $writable" >&2; exit 1; }

echo '== The main job'
inside "${pipeline[@]}" run +experiment=rc_network run_dir=main "$@"
inside "${pipeline[@]}" verify run_dir=main
inside "${pipeline[@]}" run +experiment=rc_network run_dir=clarabel solver=clarabel algorithm=nominal report=false

echo '== The image as scheduler and worker, in a sweep'
# shellcheck disable=SC2016
inside sh -c '
    private="--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file /tmp/scheduler.json"
    dask scheduler $private --port 0 2>/tmp/scheduler.log & scheduler=$!
    dask worker $private --nthreads 1 2>/tmp/worker.log & worker=$!
    "$@" cluster=remote cluster.scheduler_file=/tmp/scheduler.json; status=$?
    kill $worker; wait $worker; kill $scheduler; wait $scheduler
    exit $status' sh "${pipeline[@]}" run --multirun +experiment=rc_network s=0.003,0.01 run_dir=sweep "$@"
test -s "$work/results/sweep/sweep.png"
[ "$(grep '"gamma"' "$work/results/main/result.json")" = "$(grep '"gamma"' "$work/results/sweep/s=0.003/result.json")" ]

inside find /results /tmp -mindepth 1 -delete # They belong to the container's user.
echo 'The image works.'
