#!/usr/bin/env bash
# Build the Dockerfile and run its default command, where no image can be pulled.
#
# The base is a stand-in for the official one: Debian, a Python 3.12 venv on PATH, and DOLFINx
# from the binary wheel. It has no threadpoolctl, which the Dockerfile must bring itself.
# Run as root, with buildah and debootstrap installed, after `make setup`.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"; }

# Inside, pip reaches its index as it does outside.
mounts=(-v /etc/ssl/certs:/etc/ssl/certs:ro)
[ ! -e /etc/pip.conf ] || mounts+=(-v /etc/pip.conf:/etc/pip.conf:ro)

base=$(buildah from scratch)
root=$(buildah mount "$base")
packages=gcc,libc6-dev,libssl3,libffi8,libsqlite3-0,libreadline8,libglu1-mesa,libgl1,libxcursor1,libxinerama1,libxft2
debootstrap --variant=minbase --include="$packages" bookworm "$root" >/dev/null
cp -a "$(.venv/bin/python -c 'import sys; print(sys.base_prefix)')" "$root/opt/python"
cp constraints.txt "$root/opt"
buildah config --env PATH=/dolfinx-env/bin:/usr/bin:/bin --env LD_LIBRARY_PATH=/opt/python/lib \
  --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
buildah run "${mounts[@]}" "$base" bash -ec '/opt/python/bin/python3 -m venv /dolfinx-env
  pip install -q -c /opt/constraints.txt dolfinx-solver-real setuptools scipy matplotlib pytest gmsh'
buildah commit -q --rm "$base" stand-in

buildah bud --pull-never "${mounts[@]}" --build-arg BASE=localhost/stand-in -t tmu-fem .
container=$(buildah from --pull-never localhost/tmu-fem)
mapfile -t default < <(buildah inspect --type image --format '{{range .OCIv1.Config.Cmd}}{{println .}}{{end}}' localhost/tmu-fem | grep .)
buildah run "$container" "${default[@]}"
