import shutil
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr

import daskdeconv
from daskdeconv import InputError, Pipeline, RunError, steps
from daskdeconv.cube.stages import Work
from daskdeconv.io.store.reading import describe_result, verify_store
from daskdeconv.pipeline.stages import CompoundStage, IonStage, PeakStage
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
    return daskdeconv.run(SLIDE, target, **{"deisotope": "peptide"} | options)


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    target = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    run(target)
    return target


@pytest.fixture
def finished(undisturbed, tmp_path):
    return shutil.copytree(undisturbed, tmp_path / "out.zarr")


class Watch:
    """Counts the pixels of the blocks that each stage maps, and can fail in one. The workers are in this process."""

    pixels = Counter()  # noqa: RUF012
    failing = None

    @classmethod
    def call(cls, stage, function, block):
        if stage == cls.failing and (stage == "compounds" or cls.pixels[stage]):
            raise ArithmeticError("not today")
        if len(block.spectra) > 1:  # or it is an example for the summary
            cls.pixels[stage] += len(block.spectra)
        return function(block)

    @classmethod
    def stop_in(cls, stage, target):
        cls.failing = stage
        with pytest.raises(RunError, match="not today"):
            run(target)
        cls.failing = None


@pytest.fixture
def watch(undisturbed, monkeypatch):
    for kind in (PeakStage, IonStage, CompoundStage):

        def work(self, *arguments, own=kind.work):
            cube, fit = own(self, *arguments)
            return Work(cube, replace(fit, function=partial(Watch.call, self.name, fit.function)))

        monkeypatch.setattr(kind, "work", work)
    Watch.pixels.clear()
    return Watch


@pytest.mark.parametrize("options", [{}, {"min_height": 900}])
def test_stored_ion_images_are_the_lazy_ones(tmp_path, options):
    daskdeconv.run(SLIDE, tmp_path / "out.zarr", ion_images=True, **options)
    stored = xr.open_zarr(tmp_path / "out.zarr", group="ions")["height"]
    np.testing.assert_allclose(stored, daskdeconv.ion_images(SLIDE, **options), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("stage", ["peaks", "ions", "compounds"])
def test_a_run_that_stops_in_any_stage_repeats_nothing(undisturbed, watch, tmp_path, stage):
    target = tmp_path / "out.zarr"
    watch.stop_in(stage, target)
    described = describe_result(target)
    assert described["blocks_pending"] > 0
    assert ("ions" in described["groups"]) == (stage != "peaks")
    run(target)
    assert watch.pixels == Counter(peaks=PIXELS, ions=PIXELS, compounds=PIXELS)
    assert files_of(target) == files_of(undisturbed)


@pytest.mark.parametrize("array", ["baseline", "ions/height"])
def test_a_resumed_stage_mends_what_it_or_an_earlier_one_has_lost(undisturbed, watch, tmp_path, array):
    target = tmp_path / "out.zarr"
    watch.stop_in("ions", target)
    next(path for path in (target / array / "c").rglob("*") if path.is_file()).unlink()
    run(target)
    assert files_of(target) == files_of(undisturbed)


@pytest.mark.parametrize(
    ("lost", "stages"),
    [
        ("peaks/c/0/0/0/0", {"peaks"}),
        ("compounds/amount/c/0/0/0/0", {"compounds"}),
        ("summary/mean_spectrum/c/0", set()),
        ("ions/zarr.json", set()),
        ("daskdeconv/peaks/learned", set()),
        ("daskdeconv/ions/signatures", {"ions"}),
    ],
)
def test_a_finished_store_is_mended_to_the_same_bytes(undisturbed, finished, watch, lost, stages):
    (finished / lost).unlink()
    run(finished)
    assert set(watch.pixels) == stages
    assert files_of(finished) == files_of(undisturbed)


def test_stages_are_added_one_by_one_and_stay_when_less_is_asked(undisturbed, watch, tmp_path):
    target = tmp_path / "out.zarr"
    for options in ({"deisotope": None}, {"deisotope": None, "ion_images": True}, {}, {"deisotope": None}):
        run(target, **options)
    assert watch.pixels == Counter(peaks=PIXELS, ions=PIXELS, compounds=PIXELS)
    assert files_of(target) == files_of(undisturbed)


def test_another_kind_of_compound_replaces_only_the_compounds(undisturbed, finished, watch):
    run(finished, deisotope="lipid")
    assert xr.open_zarr(finished, group="compounds")["amount"].attrs["kind"] == "lipid"
    run(finished)
    assert watch.pixels == Counter(compounds=2 * PIXELS)
    assert files_of(finished) == files_of(undisturbed)


def test_other_ions_replace_the_ions_and_drop_their_compounds(finished, watch):
    mz = xr.open_zarr(finished, group="ions")["mz"].values[:2]
    Pipeline(steps.Deconvolve(), steps.IonImages(mz)).run(SLIDE, finished)
    assert watch.pixels == Counter(ions=PIXELS)
    assert describe_result(finished)["groups"] == ["ions", "summary", "table"]
    assert not [key for key in files_of(finished) if "compounds" in key]
    verify_store(finished)


@pytest.mark.filterwarnings("error:Object at")
def test_an_array_of_the_users_outlives_a_new_stage(finished):
    xr.Dataset({"mine": ("own", [1, 2])}).to_zarr(finished, group="notes", mode="a")
    verify_store(finished)
    run(finished, deisotope="lipid")
    assert xr.open_datatree(finished, engine="zarr")["notes/mine"].values.tolist() == [1, 2]


def test_images_that_are_still_to_come_are_said_to_be_unfinished(watch, tmp_path):
    watch.stop_in("peaks", tmp_path / "out.zarr")
    with pytest.raises(InputError, match="unfinished"):
        daskdeconv.export(tmp_path / "out.zarr", tmp_path / "images.ome.tif")


def test_a_later_stage_writes_over_nothing_of_the_user(watch, tmp_path):
    target = tmp_path / "out.zarr"
    watch.stop_in("peaks", target)
    (target / "ions").write_text("mine")
    with pytest.raises(InputError, match="ions was not written by daskdeconv"):
        run(target)
    assert (target / "ions").read_text() == "mine"


def test_a_coordinate_named_tic_is_kept(tmp_path):
    cube = SLIDE[0].assign_coords(tic=("y", np.arange(8.0)))
    for result in (daskdeconv.deconvolve(cube), daskdeconv.run(cube, tmp_path / "out.zarr")):
        np.testing.assert_array_equal(result["tic"], np.arange(8.0))
