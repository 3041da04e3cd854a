#!/bin/sh
# Unpacks etcd from Debian's package instead of installing it, so it needs no root and starts no system service.
#
#   get-etcd.sh                 puts this system's own etcd on the PATH of npm's scripts, if there is none
#   get-etcd.sh SUITE FOLDER    puts the etcd of that Debian release in FOLDER: bookworm has 3.4, and trixie 3.5
set -eu
case $# in
  0)
    folder="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.bin"
    # npm puts that folder first on PATH, where a copy that was fetched earlier would hide any other etcd.
    others="$(printf %s "$PATH" | tr : '\n' | grep -v '/node_modules/\.bin$' | paste -sd: -)"
    if (PATH="$others" && command -v etcd >/dev/null); then
      rm -f "$folder/etcd"
      exit 0
    fi
    [ -x "$folder/etcd" ] && exit 0
    ;;
  2) folder="$2" ;;
  *)
    echo 'Usage: get-etcd.sh [SUITE FOLDER]' >&2
    exit 2
    ;;
esac
if ! command -v apt-get >/dev/null; then
  echo 'etcd 3.4 or later is needed, and there is no apt-get to fetch it. Install it, and put it on PATH.' >&2
  exit 1
fi

mkdir -p "$folder"
folder="$(cd "$folder" && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p lists/partial cache no-sources
cat >apt.conf <<EOF
Dir::State::Lists "$work/lists";
Dir::Cache "$work/cache";
APT::Sandbox::User "$(id -un)";
EOF

if [ $# = 2 ]; then
  # The mirror is the one that this system takes Debian from. apt checks the release's signature against Debian's
  # keyring, and the package against the checksum in that release.
  mirror="${DEBIAN_MIRROR:-$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 '/debian/$' || true)}"
  keyring=/usr/share/keyrings/debian-archive-keyring.gpg
  if [ -z "$mirror" ] || [ ! -f "$keyring" ]; then
    echo 'This needs the package debian-archive-keyring, and a Debian mirror among the sources or in DEBIAN_MIRROR.' >&2
    exit 1
  fi
  echo "deb [signed-by=$keyring] $mirror $1 main" >sources.list
  # With an empty status file, an etcd that is installed here cannot be the candidate.
  : >status
  cat >>apt.conf <<EOF
Dir::Etc::SourceList "$work/sources.list";
Dir::Etc::SourceParts "$work/no-sources";
Dir::State::Status "$work/status";
APT::Update::Error-Mode "any";
EOF
fi

echo 'Fetching the package etcd-server...'
apt-get -qq -c apt.conf update
apt-get -qq -c apt.conf download etcd-server
dpkg-deb --extract etcd-server_*.deb unpacked
mv unpacked/usr/bin/etcd "$folder/etcd"
"$folder/etcd" --version | head -n 1
