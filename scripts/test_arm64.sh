#!/usr/bin/env bash
# Runs the tests on arm64 (aarch64) Linux under QEMU's user-mode emulation. Arguments are passed to pytest.
#
#     bash scripts/test_arm64.sh tests/kernels tests/io/test_decoders.py
#
# It needs Debian 12 or later with the package qemu-user-static, and changes nothing on the system: Debian's arm64 Python
# and the arm64 wheels are unpacked in the folder $BIGFAM_ARM64 (default .venv-arm64), and are reused by later runs.
# $QEMU_CPU chooses the processor. The default, neoverse-n1, is that of Graviton2.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$(realpath -m "${BIGFAM_ARM64:-.venv-arm64}")
system=$folder/system
command -v qemu-aarch64-static >/dev/null || { echo "Install qemu-user-static first." >&2; exit 1; }

if [ ! -e "$folder/installed" ]; then
  echo "Unpacking Debian's arm64 Python in $system ..." >&2
  mkdir -p "$folder"/apt/{lists,archives}/partial "$system"
  touch "$folder/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
    -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status" -o Dir::Cache="$folder/apt")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6 libgomp1
  for package in "$folder"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$system"; done
  [ -e "$system/lib" ] || ln -s usr/lib "$system/lib"

  echo "Installing the arm64 wheels ..." >&2
  version=$(readlink "$system/usr/bin/python3" | tr -dc '0-9.')
  platforms=()
  for tag in 2014 _2_{17..34}; do platforms+=(--platform "manylinux${tag}_aarch64"); done
  # pip would evaluate a requirement's condition on the processor for this machine, so grep does it.
  python3 -c "import tomllib
project = tomllib.load(open('pyproject.toml', 'rb'))['project']
print(*project['dependencies'], *project['optional-dependencies']['test'], sep='\n')" |
    grep -v "!= 'aarch64'" >"$folder/requirements.txt"
  python3 -m pip install --quiet --target "$folder/packages" --python-version "$version" "${platforms[@]}" \
    --only-binary :all: --requirement "$folder/requirements.txt"
  touch "$folder/installed"
fi

# Python takes this script for its own executable, so the processes that the tests start are emulated too.
cat >"$folder/python" <<SCRIPT
#!/bin/sh
export PYTHONHOME="$system/usr" PYTHONPATH="$PWD:$folder/packages\${PYTHONPATH:+:\$PYTHONPATH}"
exec qemu-aarch64-static -L "$system" -0 "$folder/python" "$system/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$folder/python"

export QEMU_CPU=${QEMU_CPU:-neoverse-n1} BIGFAM_CACHE_DIR=$folder/kernels
"$folder/python" -c "import platform; assert platform.machine() == 'aarch64', platform.machine()"
exec "$folder/python" -m pytest "$@"
