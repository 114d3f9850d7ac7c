"""Faults, through the real command and the real solver."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
import xarray as xr

import daskdeconv
from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.simulation.spectra import simulate_spectra
from tests.runtime.services import PROJECT, SECRET, DaskCluster, environment, markers, wait_until
from tests.runtime.toy import files_of


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """An image that takes long enough to be interrupted."""
    return image_and_result(tmp_path_factory.mktemp("image"), (36, 50))


@pytest.fixture(scope="module")
def small_image(tmp_path_factory):
    return image_and_result(tmp_path_factory.mktemp("small"), (8, 7))


def image_and_result(folder, shape):
    """An imzML file, and every byte of an undisturbed run's store."""
    scene = simulate_spectra(spectra=7, channels=6000, peaks=40)
    pixels = (((x + 1, y + 1), scene.spectra[(x + y) % 7].intensity.astype("float32")) for y, x in np.ndindex(shape))
    write_profile_imzml(folder / "tissue.imzML", scene.mz, pixels)
    daskdeconv.run(folder / "tissue.imzML", folder / "out.zarr", progress=False)
    return folder / "tissue.imzML", files_of(folder / "out.zarr")


@contextmanager
def python(*arguments, cwd=None, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *arguments], cwd=cwd, env=environment(**variables), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def command(*arguments, **options):
    return python("-m", "daskdeconv", *arguments, **options)


def test_a_run_that_is_killed_in_each_stage_ends_in_the_same_store(image, target, tmp_path):
    def has_begun(stage):
        return (target / "daskdeconv" / stage / "learned").exists()

    rng = np.random.default_rng(0)
    for stage in ("peaks", "ions", "compounds"):
        with command("run", image[0], target, "--deisotope=peptide", "--workers=1") as run:
            wait_until(lambda stage=stage, run=run: has_begun(stage) or run.poll() is not None)
            written = len(markers(target)) + (rng.integers(1, 4) if stage != "compounds" else 0)
            wait_until(lambda written=written, run=run: len(markers(target)) >= written or run.poll() is not None)
            assert run.poll() is None, run.stderr.read()
        assert not xr.open_zarr(target).attrs["daskdeconv_complete"]
    for store in (target, tmp_path / "undisturbed.zarr"):
        daskdeconv.run(image[0], store, deisotope="peptide", workers=2, progress=False)
    assert files_of(target) == files_of(tmp_path / "undisturbed.zarr")


def test_sigterm_says_how_to_resume_and_a_moved_source_still_does(image, target, tmp_path):
    source, undisturbed = image
    with command("run", source, target, "--workers=1", "--overwrite") as run:
        wait_until(lambda: markers(target))
        run.terminate()
        message = run.communicate(timeout=20)[1]
    assert run.returncode == 1
    assert message.endswith("Run the same command again, without --overwrite, to resume.\n")
    assert "Traceback" not in message

    moved = shutil.copy(source, tmp_path)
    binary = shutil.copy(source.with_suffix(".ibd"), tmp_path)
    with pytest.raises(daskdeconv.InputError, match=r"snr was .* and is now 5"):
        daskdeconv.run(moved, target, snr=5)
    daskdeconv.run(moved, target, progress=False)
    assert files_of(target) == undisturbed

    with open(binary, "r+b") as file:  # noqa: PTH123
        file.seek(1_000_000)
        file.write(bytes(4))
    with pytest.raises(daskdeconv.InputError, match="the source has changed"):
        daskdeconv.run(moved, target)


def test_a_lost_scheduler_is_a_short_message(image, target, tmp_path):
    source, undisturbed = image
    with DaskCluster(tmp_path) as cluster, command("run", source, target, "--scheduler", cluster.address) as run:
        cluster.add_worker()
        wait_until(lambda: markers(target))
        cluster.scheduler.kill()
        message = run.communicate(timeout=25)[1]
    assert run.returncode == 1
    assert "scheduler was lost" in message
    assert "Traceback" not in message
    daskdeconv.run(source, target, progress=False)
    assert files_of(target) == undisturbed


STUCK_SCRIPT = """
import pathlib, signal
from daskdeconv.runtime import local
from tests.runtime.toy import make_cube, make_job, write

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in background jobs
local.THREADS_PER_PROCESS = 1
cube = make_cube()
write(cube, "out.zarr", make_job(cube, pathlib.Path.cwd()), workers=2)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
def test_a_script_stops_promptly_amid_slow_blocks_and_leaves_no_process(how, tmp_path):
    (tmp_path / "script.py").write_text(STUCK_SCRIPT)  # with no guard on __name__
    (tmp_path / "delay").write_text("600")
    with python("script.py", cwd=tmp_path) as run:
        wait_until(lambda: (tmp_path / "calls").exists() and len((tmp_path / "calls").read_text().split()) >= 20, 60)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(how)
        message = run.communicate(timeout=20)[1]
    assert children
    assert how == signal.SIGKILL or message.endswith("Run the same command again to resume.\n")
    wait_until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children), 20)


@pytest.fixture
def uploaded(small_image, s3):
    for file in (small_image[0], small_image[0].with_suffix(".ibd")):
        s3.fs.put_file(file, f"lab/raw/{file.name}")
    return "s3://lab/raw/tissue.imzML"


def test_s3_to_s3_through_a_scheduler_elsewhere_equals_the_local_result(small_image, uploaded, s3, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    with DaskCluster(tmp_path / "elsewhere", **s3.variables) as cluster:
        workers = [cluster.add_worker(), cluster.add_worker()]
        arguments = ("run", uploaded, "s3://lab/real.zarr", "--scheduler-file", "elsewhere/scheduler.json")
        s3.fault = lambda method, path: workers[0].kill() if "real.zarr/peaks/c/4" in path else None
        with command(*arguments, cwd=tmp_path, **s3.variables) as run:
            output = "".join(run.communicate())
    assert run.returncode == 0, output
    record = {"daskdeconv/zarr.json": None}  # whose fingerprint of the source comes from the bucket
    assert s3.files_of("s3://lab/real.zarr") | record == small_image[1] | record
    assert SECRET not in output + (cluster.folder / "log").read_text()


def test_the_object_store_workflow(uploaded, s3):
    with python(PROJECT / "workflows/object_store.py", uploaded, "s3://lab/workflow.zarr", **s3.variables) as run:
        printed, message = run.communicate()
    assert run.returncode == 0, message
    assert int(printed.split()[-2].replace(",", "")) >= 8


@pytest.fixture
def slurm(tmp_path):
    """The variables of a machine on which SLURM's commands run their job at once, right here."""
    scripts = {
        # As the real one, it has read the script by the time it returns.
        "sbatch": (
            'job=$(cat "$1"); setsid bash -c "$job" >>jobs.log 2>&1 </dev/null &\n'
            'echo $! >>jobs; echo "Submitted batch job $!"'
        ),
        # A job's number is its process group here, so any other number would hit a stranger.
        "scancel": 'grep -qxF -- "$1" jobs && kill -- "-$1"',
        "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
        "daskdeconv": f'exec "{sys.executable}" -m daskdeconv "$@"',
        "dask": f'exec "{sys.executable}" -m dask "$@"',
    }
    (folder := tmp_path / "bin").mkdir()
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "2"}


def test_the_jobqueue_workflow(small_image, slurm, tmp_path):
    arguments = (PROJECT / "workflows/slurm.py", small_image[0], "out.zarr", "--interface=lo", "--jobs=1")
    with python(*arguments, cwd=tmp_path, **slurm) as run:
        printed, message = run.communicate()
    assert printed == "56 pixels solved\n", message
    assert files_of(tmp_path / "out.zarr") == small_image[1]


def batch_script(folder, *arguments, **variables):
    script = ["bash", PROJECT / "workflows/slurm.sbatch", "lo", *arguments]
    return subprocess.run(script, cwd=folder, env=environment(**variables), capture_output=True, text=True)


@pytest.mark.parametrize(("restarts", "flags"), [("0", ["--overwrite", "--snr=5"]), ("1", ["--snr=5"])])
def test_the_batch_script_overwrites_only_once_and_fails_with_srun(restarts, flags, slurm, tmp_path):
    stand_ins = {
        "dask": "exec sleep 600",
        "daskdeconv": 'printf "%s\\n" "$@"; touch started; exec sleep 600',
        "srun": "until [ -e started ]; do sleep 0.05; done; exit 1",
    }
    for name, script in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
    done = batch_script(
        tmp_path, "a b.imzML", "a.zarr", "--overwrite", "--snr=5", SLURM_RESTART_COUNT=restarts, **slurm
    )
    assert done.stdout.splitlines()[:-2] == ["run", "a b.imzML", "a.zarr", *flags]
    assert done.returncode
    assert "srun has ended" in done.stderr


def test_the_batch_script_workflow(small_image, slurm, tmp_path):
    done = batch_script(tmp_path, small_image[0], "out.zarr", **slurm)
    assert done.returncode == 0, done.stderr
    assert files_of(tmp_path / "out.zarr") == small_image[1]
    assert not list(tmp_path.glob("scheduler-*"))
