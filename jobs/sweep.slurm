#!/bin/bash
# sbatch --array=0-2 sweep.slurm JOB.toml beam.energy_kev 100 200 300
# Task n sets the key to the n-th value, and writes JOB-n.h5. It stops and requeues before its wall time.
#SBATCH --job-name=mpibloch-sweep
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the site's MPI and Python here.
export OMP_NUM_THREADS=1  # one rank for each core is faster than threads
# pmi2 is for MPICH and Intel MPI, pmix for Open MPI, and cray_shasta for Cray's MPICH. "mpirun" serves as well.
read -ra launcher <<< "${MPIBLOCH_LAUNCHER:-srun --mpi=pmi2}"
max_restarts=50

job=$1 key=$2 values=("${@:3}") task=${SLURM_ARRAY_TASK_ID:?submit this with --array}
if ((task >= ${#values[@]})); then
    echo "sweep.slurm: task $task has no value; ${#values[@]} were given, and tasks count from 0" >&2
    exit 2
fi
arguments=("$job" --set "$key=${values[task]}" -o "$(basename "$job" .toml)-$task.h5")

# Some launchers die of a signal, so the run is asked to stop by a file. A rank that has stopped says so in that
# file, and exits with 0: on any other status Slurm's KillOnBadExit would kill the rest, and hide the reason.
stop=$PWD/.mpibloch-stop-$SLURM_JOB_ID
rm -f "$stop"
trap 'rm -f "$stop"' EXIT
trap 'signalled=1; touch "$stop"' USR1
trap 'signalled=1; max_restarts=0; touch "$stop"' TERM  # scancel: wait for the last write, and do not requeue
rank='trap : USR1 TERM; "$@"; status=$?; ((status == 75)) || exit "$status"; echo stopped >> "$0"'

# In the background, since bash runs a trap only between commands.
"${launcher[@]}" bash -c "$rank" "$stop" python -m mpibloch run "${arguments[@]}" --stop-file "$stop" --traceback &
run=$!
signalled=1
while ((signalled)); do
    signalled=0
    wait "$run"
    status=$?
done

if ((status == 0)) && [[ -s $stop ]]; then
    status=75
    # The last task of an array has the whole array's job number.
    this=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    ((${SLURM_RESTART_COUNT:-0} < max_restarts)) && scontrol requeue "${this:-$SLURM_JOB_ID}"
fi
exit "$status"
