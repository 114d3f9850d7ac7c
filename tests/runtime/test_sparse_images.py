"""An Orbitrap image, in which every pixel has its own m/z values, through a kill and from S3."""

import pytest

import daskdeconv
from daskdeconv.simulation.orbitrap import simulate_orbitrap
from tests.io.specimens import write_imzml
from tests.runtime.services import markers, wait_until
from tests.runtime.test_command import command
from tests.runtime.toy import files_of

PIXELS = [(x, y) for y in range(1, 7) for x in range(1, 21)]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The file, and every byte of an undisturbed run's store."""
    folder = tmp_path_factory.mktemp("orbitrap")
    source = write_imzml(folder, list(simulate_orbitrap(200, (400, 600), 60_000).spectra(len(PIXELS))), pixels=PIXELS)
    result = daskdeconv.run(source, folder / "out.zarr", cubes=False, ion_images=True, progress=False)
    assert 185 < result["n_peaks"].mean() < 210
    return source, files_of(folder / "out.zarr")


def test_a_killed_run_resumes(image, target):
    source, undisturbed = image
    with command("run", source, target, "--no-cubes", "--ion-images", "--workers=1") as run:
        wait_until(lambda: markers(target) or run.poll() is not None)
    assert 0 < len(markers(target)) < 6
    daskdeconv.run(source, target, cubes=False, ion_images=True, progress=False)
    assert files_of(target) == undisturbed


def test_a_cluster_runs_it_from_s3_to_s3(image, s3, shared_cluster):
    source, undisturbed = image
    for file in (source, source.with_suffix(".ibd")):
        s3.fs.put_file(str(file), f"lab/orbitrap/{file.name}")
    target = "s3://lab/orbitrap/out.zarr"
    options = {"storage_options": s3.options, "scheduler": shared_cluster.address, "progress": False}
    daskdeconv.run(f"s3://lab/orbitrap/{source.name}", target, cubes=False, ion_images=True, **options)
    stored = s3.files_of(target)
    assert stored.keys() == undisturbed.keys()
    assert {key for key in stored if stored[key] != undisturbed[key]} <= {"daskdeconv/zarr.json"}
