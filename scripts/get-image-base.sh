#!/bin/sh
# Makes a minimal Debian in node_modules/.cache, if there is none. The tests build the image on it and install the .deb
# in it, so they need no image registry and no network. It has what deploy/Dockerfile would otherwise download.
set -eu
base="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.cache/image-base.tar"
[ -f "$base" ] && exit 0
PATH="$PATH:/usr/sbin"
if [ "$(id -u)" -ne 0 ] || ! command -v debootstrap >/dev/null; then
  echo 'The base of the image is made by debootstrap, which must be installed, and run as root.' >&2
  exit 1
fi

work="$(mktemp -d)"
trap 'rm -rf --one-file-system "$work"' EXIT
echo 'Fetching a minimal Debian...'
# In a mount namespace of its own, debootstrap can leave nothing mounted if it is interrupted.
unshare --mount debootstrap --variant=minbase --include=tini,libatomic1 bookworm "$work/root" >"$work/log" 2>&1 ||
  { tail "$work/log" >&2; exit 1; }
rm -rf "$work"/root/var/cache/apt/archives/*.deb "$work"/root/var/lib/apt/lists/*
mkdir -p "$(dirname "$base")"
tar -C "$work/root" -cf "$base.partial" .
mv "$base.partial" "$base"
