import dask.array as da
import molmass
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

from daskdeconv import InputError, Settings, deisotope, ion_images
from daskdeconv.model.compounds.patterns import KINDS, isotope_pattern

PROTON = 1.00728
# Three lipids that each have one double bond less than the last, and two that stand alone.
LIPIDS = ["C47H83O13P", "C47H85O13P", "C47H87O13P", "C43H78NO8P", "C40H80NO8P"]


def images_of(formulas, amounts, *, charges=None, fwhm=0.03, noise=0.0, seed=0):
    """Exact patterns on features that merge what a peak width cannot part. Also gives the monoisotopic m/z."""
    rng = np.random.default_rng(seed)
    lines, first = [], []
    for formula, amount, charge in zip(formulas, amounts, charges or [1] * len(formulas), strict=True):
        isotopes = list(molmass.Formula(formula).spectrum(min_intensity=0.001).values())
        first.append(isotopes[0].mass / charge + PROTON)
        lines += [(each.mass / charge + PROTON, each.fraction * amount) for each in isotopes if each.intensity > 1]
    lines.sort(key=lambda line: line[0])
    places, pictures = map(np.array, zip(*lines, strict=True))
    starts = np.flatnonzero(np.diff(places, prepend=0) > fwhm / 2)
    weights = pictures.reshape(len(places), -1).mean(axis=1)
    mz = np.add.reduceat(places * weights, starts) / np.add.reduceat(weights, starts)
    heights = np.moveaxis(np.add.reduceat(pictures, starts), 0, -1)
    heights = np.maximum(heights + noise * rng.normal(size=heights.shape), 0)
    attrs = {"settings": Settings(fwhm=[(100, fwhm), (20000, fwhm)]).model_dump_json()}
    images = xr.DataArray(heights, {"mz": ("feature", mz)}, ("y", "x", "feature"), attrs=attrs)
    return images, np.array(first)


def pictures(count, seed=0):
    rng = np.random.default_rng(seed)
    regions = rng.uniform(0.05, 1, (count, 4, 4)).repeat(4, axis=1).repeat(5, axis=2)
    return 1000 * regions * rng.uniform(0.3, 1, (count, 1, 1)) * rng.lognormal(0, 0.2, (16, 20))


@pytest.mark.parametrize("widths_are_known", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_overlapping_lipids_are_taken_apart_in_every_pixel(seed, widths_are_known):
    truth = pictures(len(LIPIDS), seed)
    images, mz = images_of(LIPIDS, truth, noise=2, seed=seed)
    found = deisotope(images if widths_are_known else images.drop_attrs(), kind="lipid")
    assert found["mz"].values == pytest.approx(np.sort(mz), abs=0.008)
    assert found["charge"].values.tolist() == [1] * len(LIPIDS)
    assert np.allclose(found.transpose("feature", ...), truth[mz.argsort()], rtol=0.03, atol=25)


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_compound_is_one_although_noise_hides_much_of_its_picture(seed):
    truth = 300 + pictures(1, seed) / pictures(1, seed).std() * 100
    images, mz = images_of(LIPIDS[:1], truth, noise=45, seed=seed)
    assert np.corrcoef(images[..., 0].values.flat, images[..., 1].values.flat)[0, 1] < 0.55
    assert deisotope(images[..., :3], kind="lipid")["mz"].values == pytest.approx(mz)


def test_a_weak_compound_is_found_under_an_isotope_by_its_picture_alone():
    truth = pictures(2)
    truth[1] = 0
    truth[1, :2] = 60  # on average a sixth of the isotope above it
    images, mz = images_of(LIPIDS[:2], truth, noise=1)
    found = deisotope(images, kind="lipid")
    assert found["mz"].values == pytest.approx(mz, abs=0.01)
    assert np.allclose(found[..., 1], truth[1], atol=10)


def test_a_detector_that_loses_weak_isotopes_is_learned_from_the_compounds_that_stand_alone():
    truth = pictures(6)
    first = [700.5, 750.5, 800.5, 850.5, 820.5, 822.515]
    mz = np.array([start + 1.003 * isotope for start in first for isotope in range(4)])
    patterns = [isotope_pattern(KINDS["lipid"], start).abundances[:4] * [1, 0.9, 0.6, 0.4] for start in first]
    heights = np.einsum("cyx,ci->yxci", truth, patterns).reshape(16, 20, -1)
    heights[..., 20:22] += heights[..., 18:20]
    images = xr.DataArray(heights, {"mz": ("feature", mz)}, ("y", "x", "feature")).drop_isel(feature=[18, 19])
    found = deisotope(images, kind="lipid").swap_dims(feature="mz")
    assert np.allclose(found.sel(mz=822.515) / found.sel(mz=820.5), truth[5] / truth[4], rtol=0.02, atol=0.005)


def test_features_one_apart_with_other_pictures_stay_as_they_are():
    heights = np.moveaxis(pictures(3), 0, -1) * [1, 0.5, 1]
    images = xr.DataArray(heights, {"mz": ("feature", [800.5, 801.503, 900.0])}, ("y", "x", "feature"))
    found = deisotope(images, kind="lipid")
    assert found["charge"].values.tolist() == [0, 0, 0]
    assert np.array_equal(found["mz"], images["mz"])
    assert np.allclose(found, images)


def test_charges_are_tried_up_to_the_highest():
    formulas = ["C62H89N17O14", "C77H115N19O21", "C130H200N36O38S", "C254H377N65O75S6"]
    truth = pictures(4)
    images, mz = images_of(formulas, truth, charges=[1, 2, 3, 4], noise=1)
    found = deisotope(images, kind="peptide", max_charge=4)
    assert found["mz"].values == pytest.approx(np.sort(mz), abs=0.003)
    assert found["charge"].values.tolist() == (mz.argsort() + 1).tolist()
    assert np.allclose(found.transpose("feature", ...), truth[mz.argsort()], rtol=0.08, atol=10)
    assert deisotope(images, kind="peptide")["charge"].max() == 1


def test_a_formula_gives_its_own_pattern():
    truth = pictures(1)
    images, mz = images_of(["C20H30Cl10"], truth, noise=0.5)
    found = deisotope(images, kind="C2H3Cl")
    assert found["mz"].values == pytest.approx(mz, abs=0.002)
    assert np.allclose(found[..., 0], truth[0], rtol=0.02, atol=3)


def test_order_chunks_and_gaps_change_nothing():
    images, _ = images_of(LIPIDS, pictures(5), noise=2)
    images = images.assign_coords(x=np.arange(20) + 7).assign_attrs(pixel_size_x_um=20)
    images[:3, :4] = np.nan
    expected = deisotope(images, kind="lipid").compute()
    found = deisotope(images[..., ::-1].transpose("feature", "x", "y").chunk(feature=3, x=7), kind="lipid")
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected)
    assert np.array_equal(expected.isnull().all("feature"), images.isnull().all("feature"))
    assert found.attrs["pixel_size_x_um"] == 20


def test_only_a_sample_is_read_until_the_amounts_are_asked_for():
    images, _ = images_of(LIPIDS, pictures(5))
    read = []
    many = da.tile(da.from_array(images.values), (50, 40, 1))
    spied = many.map_blocks(lambda block: read.append(1) or block, meta=many._meta)
    found = deisotope(xr.DataArray(spied, images.coords, images.dims, attrs=images.attrs), kind="lipid")
    assert found.shape == (800, 800, 5)
    assert 0 < len(read) < many.npartitions / 5


def test_one_spectrum_and_no_feature():
    images, mz = images_of(LIPIDS[3:], pictures(2))
    assert deisotope(images[0, 0], kind="lipid")["mz"].values == pytest.approx(np.sort(mz))
    assert deisotope(images[..., :0], kind="lipid")["charge"].shape == (0,)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda images: images.swap_dims(feature="mz"), {}, "no ion images"),
        (lambda images: images.values, {}, "no ion images"),
        (lambda images: images * np.nan, {}, "No measured pixel"),
        (lambda images: images[:0], {}, "empty along 'y'"),
        (lambda images: images.assign_coords(mz=images["mz"] * np.nan), {}, "above 0"),
        (lambda images: deisotope(images, kind="lipid"), {}, "compounds already"),
        (lambda images: images, {"max_charge": 0}, "whole number from 1"),
        (lambda images: images, {"max_charge": 1.5}, "whole number from 1"),
        (lambda images: images, {"kind": "protein"}, "Give peptide, lipid"),
    ],
)
def test_refusals_name_the_cause(change, options, cause):
    with pytest.raises(InputError, match=cause):
        deisotope(change(images_of(LIPIDS, pictures(5))[0]), **{"kind": "lipid"} | options)


def test_a_real_lipid_and_its_isotope_are_one_compound(data):
    image = np.load(data / "instruments" / "timstof.npz")
    points = sparse.csr_array((image["value"], (image["pixel"], image["channel"])), (400, len(image["mz"])))
    near = (image["mz"] > 860) & (image["mz"] < 910)
    features = ion_images(xr.DataArray(points[:, near].toarray(), {"mz": image["mz"][near]}, ("x", "mz"))).compute()
    found = deisotope(features, kind="lipid").swap_dims(feature="mz").compute()
    first, second = (features[:, np.abs(features["mz"] - mz).values.argmin()] for mz in (885.549, 886.553))
    assert second["mz"] == pytest.approx(886.553, abs=0.005)
    assert found["charge"].sel(mz=first["mz"].item()) == 1
    assert found.sel(mz=first["mz"].item()).mean() > (first + second).mean()
    assert np.abs(found["mz"] - 886.553).min() > 0.02
