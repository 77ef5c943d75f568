#!/usr/bin/env bash
# Builds the image with buildah on a Debian base made here, and runs the demo in it. Needs root, and 6 GB while it runs.
set -euo pipefail
cd "$(dirname "$0")/../../.."
work=/var/tmp/tunegate-image
command -v buildah >/dev/null && command -v debootstrap >/dev/null || bash tests/interop/install.sh buildah debootstrap

mkdir -p $work
if [ ! -e $work/base.done ]; then
    rm -rf --one-file-system $work/base
    debootstrap --variant=minbase --include=python3,python3-venv bookworm $work/base >$work/base.log
    touch $work/base.done
fi
rm -rf dist/wheels
bash deploy/make-wheels.sh

scratch=$(mktemp -d $work/run.XXXXXX)
trap 'rm -rf --one-file-system "$scratch"' EXIT
export BUILDAH_ISOLATION=chroot
buildah=(buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs)

base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" $work/base /
"${buildah[@]}" config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base"
"${buildah[@]}" commit --quiet --rm "$base" tunegate-base
# The OCI format has no health check.
"${buildah[@]}" build --pull-never --format docker --build-arg BASE=localhost/tunegate-base --tag tunegate .
"${buildah[@]}" inspect --type image --format '{{.Docker.Config.Healthcheck.Test}}' tunegate | grep healthcheck.py

container=$("${buildah[@]}" from --pull-never localhost/tunegate)
install -d -o 8470 -g 8470 -m 0700 "$scratch/volume"
inside=("${buildah[@]}" run --volume "$scratch/volume:/var/lib/tunegate" "$container" --)
test "$("${inside[@]}" id -u)" = 8470
"${inside[@]}" tunegate demo --unattended --protocol modbus --budget 3
"${inside[@]}" tunegate audit verify

find "$scratch/volume/cache/numba" -name '*.nbi' | grep -c .
root=$("${buildah[@]}" mount "$container")
if find "$root" -path "$root/tmp" -prune -o -path "$root/var/lib/tunegate" -prune -o -uid 8470 -print | grep .; then
    echo "These were written outside the volume and /tmp, so a read-only root file system would not do." >&2
    exit 1
fi
echo "The image was built, and ran the demo as user 8470."
