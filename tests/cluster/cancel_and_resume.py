"""A sweep on a real Slurm, cancelled half way and resumed, against the same sweep run here.

Run it with `make slurm`. If it fails, its folder stays, with the logs.
"""

import json
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr
from one_node import Cluster, wait_for

from cgfilter.core.errors import InputError
from cgfilter.io.store.archive import read_archive

STEPS = 10_000
SWEEP = (
    *("-m", f"steps=200,{STEPS}", "filter=one_step", "checkpoint_seconds=0.2"),
    *("radius=5", "dt=0.004", "tracers.count=48", "flow.hyperviscosity=1e-8"),
    *("simulation.resolution=24", "simulation.spin_up=2"),
    *("calibration.duration=4", "calibration.filter_steps=100"),
)
JOBS = ("0", "1")


def start(folder, environment, *words):
    """The command, with its messages in commands.log."""
    with (folder / "commands.log").open("a") as log:
        command = [sys.executable, "-m", "cgfilter", *words]
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)


def saved_step(folder):
    """The step of the second job's checkpoint, or 0 if it has none."""
    path = folder / "cluster/1/checkpoint_one_step.npz"
    try:
        return read_archive(path, "checkpoint")["count"]
    except (InputError, FileNotFoundError):
        return 0


def cancel_the_second_job(cluster, folder, environment):
    words = "hydra/launcher=submitit_slurm", "hydra.launcher.cpus_per_task=1"
    sweep = start(folder, environment, *SWEEP, *words, "cache=cluster_cache", "out=cluster")
    wait_for(
        lambda: saved_step(folder) > STEPS / 4 or sweep.poll() is not None, "a checkpoint", 900
    )
    assert sweep.poll() is None, "The sweep ended early."
    (job,) = cluster.jobs("running")
    # Slurm gives a cancelled job seconds in which this one could end. A step gets none.
    cluster.ask("scancel", "--signal=KILL", f"{job}.0")
    cluster.ask("scancel", job)
    wait_for(cluster.is_idle, "the job to end")
    sweep.terminate()  # submitit learns of a job's end from sacct, and this cluster has no accounts
    sweep.wait(60)
    done = [(folder / "cluster" / name / "metrics.json").exists() for name in JOBS]
    assert done == [True, False], "It was not stopped half way."
    print(f"Cancelled Slurm's job {job} at step {saved_step(folder)} of {STEPS}.")


def resume(cluster, folder, environment):
    first, before = folder / "cluster/0/metrics.json", set(cluster.jobs())
    written, steps = first.stat().st_mtime_ns, [saved_step(folder)]
    sweep = start(folder, environment, "resume=cluster")
    wait_for(lambda: steps.append(saved_step(folder)) or sweep.poll() is not None, "its end", 900)
    assert sweep.returncode == 0, "Resuming failed."
    assert set(cluster.jobs()) - before, "It was not resumed on the cluster."
    assert first.stat().st_mtime_ns == written, "The finished job was run again."
    later = set(steps) - {0, steps[0]}
    assert later and min(later) > steps[0], "The job did not go on from its checkpoint."
    print(f"Resumed on the cluster. The next checkpoint was at step {min(later)}.")


def compare(folder, environment):
    words = "cache=local_cache", "out=local"
    assert start(folder, environment, *SWEEP, *words).wait(900) == 0, "The local sweep failed."
    for job in JOBS:
        ours, theirs = (folder / place / job for place in ("local", "cluster"))
        scores = [json.loads((run / "metrics.json").read_text()) for run in (ours, theirs)]
        assert scores[0] | {"seconds": 0} == scores[1] | {"seconds": 0}, f"Job {job} differs."
        for name in ("posterior.nc", "series.nc"):
            xr.testing.assert_equal(xr.load_dataset(ours / name), xr.load_dataset(theirs / name))
    print("Every field and score equals the local sweep's, to the last digit.")


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the cluster is stopped
    folder = Path(tempfile.mkdtemp(prefix="cgfilter-slurm-"))
    folder.chmod(0o711)  # munged wants everyone to be able to reach its socket
    print(f"Working in {folder}", flush=True)
    with Cluster(folder) as cluster:
        environment = cluster.environment | {"OMP_NUM_THREADS": "1"}
        cancel_the_second_job(cluster, folder, environment)
        resume(cluster, folder, environment)
        compare(folder, environment)
    shutil.rmtree(folder)
    print("The cluster is stopped.")


if __name__ == "__main__":
    main()
