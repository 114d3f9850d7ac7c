"""Both SLURM workflows on a real SLURM of one node. Only `make test-slurm` runs these, in a network of their own."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.runtime.services import PROJECT, environment, markers, wait_until
from tests.runtime.test_command import image_and_result, python
from tests.runtime.toy import files_of

pytestmark = pytest.mark.timeout(900)
PATIENCE = 400
CONFIGURATION = """
ClusterName=one
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SchedulerParameters=sched_interval=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=main Nodes={host} Default=YES MaxTime=INFINITE State=UP
"""


def call(*command):
    return subprocess.run(command, env=environment(), capture_output=True, text=True, check=True).stdout.strip()


def jobs(*states):
    return call("squeue", "--noheader", "--format=%i", *(f"--states={state}" for state in states)).split()


def job_facts(job):
    return dict(fact.split("=", 1) for fact in call("scontrol", "show", "job", job).split() if "=" in fact)


@pytest.fixture(scope="module", autouse=True)
def slurm():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run these with: make test-slurm"
    assert shutil.which("slurmctld"), "install the packages that docs/clusters.md names"
    call("ip", "link", "set", "lo", "up")
    call("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # name look-ups fail if 127.0.0.1 is the only address
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

        def start(*command):
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)

        call("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={folder}/munge.sock", *files)
        wait_until((folder / "munge.sock").exists)
        start("slurmctld", "-D", "-c")
        start("slurmd", "-D")
        wait_until(lambda: call("sinfo", "--noheader", "--format=%t") == "idle")
        yield


@pytest.fixture(autouse=True)
def empty_queue(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if left := jobs():
        call("scancel", *left)
    wait_until(lambda: not jobs(), PATIENCE)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return image_and_result(tmp_path_factory.mktemp("image"), (36, 50))


def submit(*arguments):
    small = ["--ntasks=2", "--cpus-per-task=1", "--output=job.log"]
    return call("sbatch", "--parsable", *small, PROJECT / "workflows/slurm.sbatch", "lo", *arguments)


def ending(job):
    """The state and the log of a job, once it has left the queue."""
    wait_until(lambda: job not in jobs(), PATIENCE)
    return job_facts(job)["JobState"], Path("job.log").read_text()


def test_a_good_run_ends_cleanly(image, target):
    state, log = ending(submit(image[0], target))
    assert state == "COMPLETED", log
    assert not any(word in log for word in ("Killed", "CANCELLED", "Traceback", "srun: error")), log
    assert files_of(target) == image[1]
    assert not list(Path().glob("scheduler-*"))


def test_the_job_ends_when_srun_fails(image, target, monkeypatch):
    monkeypatch.setenv("SLURM_MPI_TYPE", "absent")
    state, log = ending(submit(image[0], target))
    assert state == "FAILED"
    assert "srun has ended" in log


def test_a_requeued_job_resumes_despite_overwrite(image, target):
    job = submit(image[0], target, "--overwrite")
    first = wait_until(lambda: markers(target), PATIENCE)[0]
    call("scontrol", "requeue", job)
    wait_until(lambda: job in jobs("PENDING"), PATIENCE)
    assert first.exists()
    state, log = ending(job)
    assert state == "COMPLETED", log
    assert "Resuming" in log
    assert files_of(target) == image[1]


def test_jobqueue_replaces_a_job_that_expires(image, target):
    with python(PROJECT / "workflows/slurm.py", image[0], target, "--interface=lo", "--jobs=1") as run:
        wait_until(lambda: markers(target) or run.poll() is not None, PATIENCE)
        [first] = jobs()
        # Frozen, it cannot finish the image before SLURM next looks at the time limits.
        call("scancel", "--full", "--signal=STOP", first)
        call("scontrol", "update", f"JobId={first}", "TimeLimit=1")
        printed, message = run.communicate(timeout=PATIENCE)
    assert printed == "1,800 pixels solved\n", message
    assert job_facts(first)["JobState"] == "TIMEOUT"
    assert files_of(target) == image[1]
