#!/bin/bash
# Run a manifest on a Ray that lasts as long as a Slurm allocation. From the checkout, with vinbatch's
# environment active:
#
#   sbatch --nodes=8 [--gpus-per-node=1] cluster/slurm.sbatch MANIFEST [RUN OPTIONS]
#
# Five minutes before the time limit the running segments are finished. Submit it again to continue.
#SBATCH --job-name=vinbatch
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@300
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

manifest=${1:?give a manifest}
shift
node_script=${VINBATCH_NODE_SCRIPT:-$SLURM_SUBMIT_DIR/cluster/node.sh}
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
address=${nodes[0]}:$port
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

steps=()
trap 'kill "${steps[@]}" 2>/dev/null; wait' EXIT
start_on() {
    srun --nodes=1 --ntasks=1 --cpu-bind=none --nodelist="$1" "$node_script" "${@:2}" &
    steps+=($!)
}

# This script runs on the first node. The driver starts as soon as that is up, and the others join it.
start_on "${nodes[0]}" head --port="$port" --include-dashboard=false
until ray health-check --address "$address" >/dev/null 2>&1; do
    kill -0 "${steps[0]}"
    sleep 2
done
for node in "${nodes[@]:1}"; do
    start_on "$node" worker "$address"
done

vinbatch run "$manifest" --address "$address" "$@" &
driver=$!
trap 'kill -TERM "$driver"' TERM
status=0
while kill -0 "$driver" 2>/dev/null; do
    wait "$driver" && status=0 || status=$? # a signal ends the wait early
done
exit "$status"
