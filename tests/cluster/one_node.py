"""A Slurm cluster of this machine alone, in a scratch folder, for as long as a `with` lasts."""

import contextlib
import ctypes
import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "scancel", "squeue", "sinfo")
_PR_SET_CHILD_SUBREAPER = 36


def wait_for(condition, what, seconds=300):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.2)
    return value


class Cluster:
    """It has its own key, ports and configuration, so it never meets a cluster that exists."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.environment = {
            **{k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SQ"))},
            "PATH": f"{os.environ['PATH']}:/usr/sbin",
            "SLURM_CONF": str(folder / "slurm.conf"),
        }

    def __enter__(self):
        if absent := [p for p in PROGRAMS if not shutil.which(p, path=self.environment["PATH"])]:
            sys.exit(f"No {absent[0]}. On Debian: apt install slurmctld slurmd slurm-client munge")
        # Slurm's steps detach themselves. This keeps them among the descendants, to be stopped.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        with contextlib.ExitStack() as stack:
            stack.callback(_stop_descendants)
            self._start()
            stack.callback(self._cancel_all)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure):
        self._stack.close()

    def ask(self, *words):
        """What one of Slurm's commands prints."""
        options = {"env": self.environment, "capture_output": True, "text": True, "timeout": 60}
        return subprocess.run(words, **options).stdout.strip()

    def jobs(self, states="all"):
        """The ids of the jobs in these states."""
        return self.ask("squeue", "--noheader", "--array", "--format=%i", "-t", states).split()

    def is_idle(self):
        return not self.jobs("pending,running,completing")

    def _start(self):
        here = self.folder
        (here / "key").touch(0o600)
        (here / "key").write_bytes(os.urandom(128))
        settings = self._settings()
        (here / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        files = (f"--{kind}-file={here / kind}" for kind in ("key", "pid", "seed"))
        self._daemon("munged", "--foreground", f"--socket={here / 'socket'}", *files)
        wait_for((here / "socket").exists, "munged", 30)
        self._daemon("slurmctld", "-D")
        self._daemon("slurmd", "-D")
        wait_for(lambda: self.ask("sinfo", "--noheader", "--format=%T") == "idle", "the node", 60)

    def _daemon(self, *words):
        with (self.folder / f"{words[0]}.log").open("w") as log:
            # In a session of its own, Ctrl-C leaves it up until its jobs are cancelled.
            options = {"cwd": self.folder, "env": self.environment, "start_new_session": True}
            subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    def _settings(self):
        host, user = socket.gethostname().partition(".")[0], getpass.getuser()
        address = socket.gethostbyname(host)  # where Slurm listens if it is not to on every address
        # Binding fails unless the address is this machine's own.
        with socket.create_server((address, 0)) as one, socket.create_server((address, 0)) as other:
            ports = one.getsockname()[1], other.getsockname()[1]
        return {
            "ClusterName": "cgfilter",
            "SlurmctldHost": f"{host}({address})",
            "SlurmctldPort": ports[0],
            "SlurmdPort": ports[1],
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "SlurmUser": user,
            "SlurmdUser": user,
            "AuthInfo": f"socket={self.folder / 'socket'}",
            "StateSaveLocation": self.folder / "controller",
            "SlurmctldPidFile": self.folder / "controller.pid",
            "SlurmdSpoolDir": self.folder / "node",
            "SlurmdPidFile": self.folder / "node.pid",
            "ProctrackType": "proctrack/linuxproc",  # needs no cgroups
            "KillWait": 1,  # submitit ignores the SIGTERM that comes before SIGKILL
            "SlurmdParameters": "config_overrides",
            "NodeName": f"{host} NodeAddr={address} CPUs=1",
            "PartitionName": "only Nodes=ALL Default=YES",
        }

    def _cancel_all(self):
        if jobs := self.jobs("pending,running"):
            self.ask("scancel", *jobs)
        wait_for(self.is_idle, "the jobs to end", 30)


def _stop_descendants():
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        processes = psutil.Process().children(recursive=True)
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                stop(process)
        psutil.wait_procs(processes, timeout=10)
    if left := psutil.Process().children(recursive=True):
        raise RuntimeError(f"These did not stop: {left}")
