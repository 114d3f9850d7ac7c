import shutil
from collections import Counter

import pytest
import xarray as xr

import daskdeconv
from daskdeconv import InputError, RunError
from daskdeconv.io.store.reading import describe_result
from daskdeconv.model.fit import fitting
from daskdeconv.runtime.local import local_client
from tests.pipeline.slides import make_slide
from tests.runtime.toy import files_of

SLIDE = xr.concat([make_slide()] * 2, "z")
PIXELS = 160


@pytest.fixture(scope="module", autouse=True)
def client():
    with local_client(1):
        yield


def run(target, **options):
    return daskdeconv.run(SLIDE, target, deisotope="peptide", **options)


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    target = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    run(target)
    return target


class Fits:
    """Counts the pixels of whole blocks that each kind of fit is given, and can fail from its second block on."""

    def __init__(self, monkeypatch):
        self.pixels = Counter()
        self.failing = None
        monkeypatch.setattr("daskdeconv.cube.deconvolution.fit_spectra", self._watched("peaks", fitting.fit_spectra))
        monkeypatch.setattr("daskdeconv.model.ions.survey.fit_spectra", self._watched("survey", fitting.fit_spectra))
        monkeypatch.setattr("daskdeconv.cube.ions.fit_heights", self._watched("heights", fitting.fit_heights))
        monkeypatch.setattr("daskdeconv.runtime.blocks.dispatch.ATTEMPTS", 1)

    def _watched(self, kind, fit):
        def watched(spectra, *arguments):
            if kind == self.failing and self.pixels[kind]:
                raise ArithmeticError("not today")
            self.pixels[kind] += len(spectra)
            return fit(spectra, *arguments)

        return watched

    def stop_in(self, kind, target):
        self.failing = kind
        with pytest.raises(RunError, match="not today"):
            daskdeconv.run(SLIDE, target, ion_images=True)
        self.failing = None


@pytest.fixture
def fits(monkeypatch):
    return Fits(monkeypatch)


@pytest.fixture(scope="module")
def with_images(client, tmp_path_factory):
    target = tmp_path_factory.mktemp("images") / "out.zarr"
    daskdeconv.run(SLIDE, target, ion_images=True)
    return files_of(target)


@pytest.mark.parametrize(("options", "surveyed"), [({}, 0), ({"mu": 1e5}, 0), ({"min_height": 900}, PIXELS)])
def test_the_fit_of_the_peaks_serves_the_features_unless_it_hides_some(fits, tmp_path, options, surveyed):
    daskdeconv.run(SLIDE, tmp_path / "out.zarr", ion_images=True, **options)
    assert fits.pixels == Counter(peaks=PIXELS, survey=surveyed, heights=PIXELS)
    stored = xr.open_zarr(tmp_path / "out.zarr", group="ions")["height"]
    xr.testing.assert_allclose(stored, daskdeconv.ion_images(SLIDE, **options))


@pytest.mark.parametrize("kind", ["peaks", "heights"])
def test_a_run_that_stops_in_either_pass_repeats_nothing(with_images, fits, tmp_path, kind):
    target = tmp_path / "out.zarr"
    fits.stop_in(kind, target)
    described = describe_result(target)
    assert 0 < described["blocks_pending"] < described["blocks"]
    assert ("ions" in described["groups"]) == (kind == "heights")
    daskdeconv.run(SLIDE, target, ion_images=True)
    assert fits.pixels == Counter(peaks=PIXELS, heights=PIXELS)
    assert files_of(target) == with_images


@pytest.mark.parametrize("array", ["baseline", "ions/height"])
def test_a_resumed_second_pass_mends_what_either_has_lost(with_images, fits, tmp_path, array):
    target = tmp_path / "out.zarr"
    fits.stop_in("heights", target)
    next(path for path in (target / array / "c").rglob("*") if path.is_file()).unlink()
    daskdeconv.run(SLIDE, target, ion_images=True)
    assert files_of(target) == with_images


@pytest.mark.parametrize("lost", ["peaks/c/0/0/0/0", "compounds/amount/c/0/0/0/0", "summary/mean_spectrum/c/0"])
def test_a_finished_store_is_mended_to_the_same_bytes(undisturbed, tmp_path, lost):
    target = shutil.copytree(undisturbed, tmp_path / "out.zarr")
    (target / lost).unlink()
    run(target)
    assert files_of(target) == files_of(undisturbed)


def test_the_images_of_a_first_pass_are_said_to_be_unfinished(fits, tmp_path):
    fits.stop_in("peaks", tmp_path / "out.zarr")
    with pytest.raises(InputError, match="unfinished"):
        daskdeconv.export(tmp_path / "out.zarr", tmp_path / "images.ome.tif")


def test_the_second_pass_writes_over_nothing_of_the_user(fits, tmp_path):
    target = tmp_path / "out.zarr"
    fits.stop_in("peaks", target)
    (target / "ions").write_text("mine")
    with pytest.raises(InputError, match="ions was not written by daskdeconv"):
        daskdeconv.run(SLIDE, target, ion_images=True)
    assert (target / "ions").read_text() == "mine"
