"""The stored results that the tests of reports and of exports share."""

import pytest
import xarray as xr

import daskdeconv
from daskdeconv import Pipeline, steps
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.study import SectionRecord, StudyRecord, keep_regions, write_study
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.results.gathering import gather_result
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.local import local_client
from tests.report.samples import NAME, REGIONS, list_of_spectra, write_tissue


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    return write_tissue(tmp_path_factory.mktemp("source") / "tissue.imzML")


@pytest.fixture(scope="session")
def settings(source):
    return daskdeconv.estimate(daskdeconv.open_cube(source))


@pytest.fixture(scope="session")
def stores(source, settings, tmp_path_factory):
    """A folder of results, which tests must not change."""
    folder = tmp_path_factory.getbasetemp() / "stores"
    if not folder.exists():  # pytest makes this fixture once for each folder of tests that imports it
        write_stores(source, settings, folder)
    return folder


def write_stores(source, settings, folder):
    cube = daskdeconv.open_cube(source)
    features = steps.IonImages(mz=[3000, 2500, 4000])
    with local_client(2):
        daskdeconv.run(source, folder / "full.zarr", settings=settings, deisotope="peptide")
        daskdeconv.run(source, folder / "lean.zarr", settings=settings, baseline=False)
        daskdeconv.run(source, folder / "table.zarr", settings=settings, cubes=False)
        daskdeconv.run(list_of_spectra(), folder / "list.zarr", settings=settings, ion_images=True)
        daskdeconv.convert(source, folder / "cube.zarr")
        Pipeline(steps.IonImages(mz=features.mz, settings=settings)).run(source, folder / "ions.zarr")
        marked = cube.where(cube["y"] < cube["y"][-1], -1).chunk(y=3)
        with pytest.MonkeyPatch.context() as patch, pytest.raises(RunError):
            patch.setattr("daskdeconv.cube.deconvolution.fit_spectra", fit_unless_marked)
            Pipeline(steps.Deconvolve(settings=settings), features).run(marked, folder / "unfinished.zarr")


@pytest.fixture(scope="session")
def study(stores, tmp_path_factory):
    """Three sections with the same features: an image with regions, a part of it that is twice as high, and a list."""
    folder = tmp_path_factory.getbasetemp() / "study.zarr"
    if not folder.exists():
        write_study_of(stores, folder)
    return folder


def write_study_of(stores, folder):
    cube = daskdeconv.open_cube(stores / "cube.zarr")
    settings = gather_result(stores / "full.zarr", None).settings
    features = gather_result(stores / "full.zarr", None).ions["mz"].values
    pipeline = Pipeline(steps.Deconvolve(settings=settings), steps.IonImages(mz=features))
    with local_client(1):
        for name, spectra in {"WT 1": cube, "=HD": 2 * cube[2:7, 3:10], "spots": list_of_spectra()}.items():
            pipeline.run(spectra, folder / name, progress=False)
    keep_regions(locate(folder), "WT 1", xr.Variable(("y", "x"), REGIONS))
    sections = [
        SectionRecord("WT 1", "a.imzML", {"genotype": "WT", "age": 12, "x": "left"}, -1.5, has_regions=True),
        SectionRecord("=HD", "b.imzML", {"genotype": NAME, "age": None, "x": "right"}, 9.0),
        SectionRecord("spots", "spots", {"genotype": "", "age": 8, "x": ""}),
    ]
    write_study(locate(folder), StudyRecord(sections, complete=True))


def fit_unless_marked(spectra, mz, settings):
    if (spectra == -1).any():
        raise RuntimeError("marked")
    return fit_spectra(spectra, mz, settings)
