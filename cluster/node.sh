#!/bin/sh
# Run one node of a Ray cluster on a plain machine, until it is sent SIGTERM or Ctrl-C.
#
#   cluster/node.sh head [RAY START OPTIONS]
#   cluster/node.sh worker HEAD:6379 [RAY START OPTIONS]
#
# Every node needs vinbatch's environment on its PATH, the shared folders or the bucket's credentials, and
# the same token: in RAY_AUTH_TOKEN, or in ~/.ray/auth_token, which `ray get-auth-token --generate` makes.
set -eu

refuse() {
    echo "$1" >&2
    exit 2
}

case "${1:-} ${2:-}" in
"head "*) role=--head && shift ;;
"worker "?*) role="--address=$2" && shift 2 ;;
*) refuse "usage: $0 head | worker HEAD:PORT, and then any options of 'ray start'" ;;
esac

python -c 'import vinbatch' 2>/dev/null || refuse "'python' has no vinbatch; activate its environment first"
if [ -z "${RAY_AUTH_TOKEN:-}" ]; then
    export RAY_AUTH_TOKEN_PATH="${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}"
    [ -s "$RAY_AUTH_TOKEN_PATH" ] || refuse "$RAY_AUTH_TOKEN_PATH: no token; see the top of $0"
fi
# With usage statistics off, a head would still report that they are off.
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=nowhere

# Ray and Python put sockets up to 75 bytes below these folders, and a socket's path may have 107.
too_long() { [ "$(printf %s "$1" | wc -c)" -gt 30 ]; }
if too_long "${TMPDIR:-}"; then export TMPDIR=/tmp; fi
if too_long "${RAY_TMPDIR:-}"; then unset RAY_TMPDIR; fi

if [ "$role" = --head ]; then
    # A head requests the cloud metadata addresses unless its home holds this file.
    export PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}"
    home=$HOME
    export HOME="${XDG_STATE_HOME:-$HOME/.local/state}/vinbatch/head"
    mkdir -p "$HOME"
    ln -sfn "$home/.aws" "$HOME/.aws" # submitted jobs and workers still find the user's profiles
    echo '{}' >"$HOME/ray_bootstrap_config.yaml"
fi

# Pictures never travel through Ray, so its object store can leave the memory to the workers.
exec ray start "$role" --block --object-store-memory=500000000 --resources='{"TPU": 0}' "$@"
