#!/bin/sh
# Puts an etcd on the PATH of npm's scripts, if there is none. It unpacks Debian's package into node_modules instead
# of installing it, so it needs no root and starts no system service.
set -eu
command -v etcd >/dev/null && exit 0
if ! command -v apt-get >/dev/null; then
  echo 'etcd 3.4 or later is needed, and is not on PATH. Install it, and run this again.' >&2
  exit 1
fi

bin="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.bin"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p lists/partial cache
apt() { apt-get -qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache" -o APT::Sandbox::User="$(id -un)" "$@"; }

echo 'Fetching the package etcd-server...'
apt update
apt download etcd-server
dpkg-deb --extract etcd-server_*.deb unpacked
mv unpacked/usr/bin/etcd "$bin/etcd"
