import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError, Settings, match_targets


def images_at(mz, **attrs):
    return xr.DataArray(np.ones((1, len(mz))), {"mz": ("feature", mz)}, ("x", "feature"), attrs=attrs)


def named(*mz):
    return pd.DataFrame({"name": [f"t{number}" for number in range(len(mz))], "mz": mz})


positions = st.lists(st.floats(500, 500.1), min_size=1, max_size=6, unique=True)


@given(positions, positions, st.floats(1, 50))
def test_each_target_takes_the_nearest_feature_within_reach(features, targets, ppm):
    found = match_targets(images_at(features), named(*targets), ppm=ppm)
    assert list(found) == ["name", "target_mz", "mz", "error_ppm", "note"]
    for target, row in zip(targets, found.itertuples(), strict=True):
        least = min(abs(feature / target - 1) * 1e6 for feature in features)
        assert abs(row.error_ppm) == pytest.approx(least if least <= ppm else np.nan, nan_ok=True)
        assert row.note.startswith("not found") == (least > ppm)


def test_targets_on_one_feature_name_each_other():
    notes = match_targets(images_at([500, 600]), named(500, 600, 500.001, 500.1), ppm=5)["note"].tolist()
    assert notes[:3] == ["same feature as t2", "", "same feature as t0"]
    assert notes[3] == "not found within 5 ppm: the nearest is m/z 500.0000, at -200.0 ppm"


@pytest.mark.parametrize(
    ("images", "ppm"),
    [
        (images_at([1000.0], settings=Settings(fwhm=[(500, 0.1), (1500, 0.3)]).model_dump_json()), 100),
        (images_at([1000.0], tolerance=[[500, 0.01], [1500, 0.03]]), 20),
        (images_at([1000.0]).assign_coords(fwhm=("feature", [0.08])), 40),
        (images_at([1000.0]).assign_coords(tolerance=("feature", [0.002])), 10),
        (images_at([1000.0]), 5),
    ],
)
def test_the_tolerance_follows_from_the_data(images, ppm):
    found = match_targets(images, named(1000 + 0.00095 * ppm, 1000 + 0.00105 * ppm))
    assert found["mz"].notna().tolist() == [True, False]


def test_an_adduct_must_suit_the_polarity_and_the_charge():
    glucose = pd.DataFrame({"name": ["glucose"], "formula": "C6H12O6", "adduct": "[M+H]+"})
    assert match_targets(images_at([181.0707], polarity="positive"), glucose)["mz"][0] == 181.0707
    assert "spectra are negative" in match_targets(images_at([181.0707], polarity="negative"), glucose)["note"][0]
    compounds = images_at([181.0707, 181.0709]).assign_coords(charge=("feature", [2, 1]))
    assert match_targets(compounds, glucose)["mz"][0] == 181.0709


def test_a_store_and_a_study_can_be_given_by_their_paths(stores, study):
    mz = xr.open_zarr(stores / "full.zarr", group="ions")["mz"].values[3]
    for result in (stores / "full.zarr", study):
        assert match_targets(result, named(mz + 0.1))["mz"][0] == mz


@pytest.mark.parametrize("ppm", [0, -1, np.nan, "5", True])
def test_a_tolerance_is_a_number_above_zero(ppm):
    with pytest.raises(InputError, match="ppm cannot be"):
        match_targets(images_at([500.0]), named(500), ppm=ppm)
