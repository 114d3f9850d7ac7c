"""Targets, the ways to draw an image, and several sections."""

import base64
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.image import imread

from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.reading import open_result
from daskdeconv.results.gathering import with_its_groups
from daskdeconv.results.studies import open_study
from tests.exports.test_exporting import stored_ions
from tests.report.samples import LEFT, NAME
from tests.report.test_ions import brightness, features, picture, type_mz

__all__ = ["features"]
VIRIDIS = colormaps["viridis"]


def means(tab):
    return [text.removeprefix("mean ") for text in tab.locator(".panels .mean").all_inner_texts()]


def test_targets_are_found_by_name_and_listed_with_their_fate(opened, stores, features):
    first, second = features["mz"].values[[2, 5]]
    targets = pd.DataFrame({"name": ["PC 34:1", NAME, "gone", "twin"], "mz": [first, second, 100, first + 0.01]})
    with pytest.warns(UserWarning, match="gone|twin"), opened(stores / "full.zarr", targets=targets) as tab:
        assert tab.locator("#targets tbody th").all_inner_texts() == targets["name"].tolist()
        notes = tab.locator("#targets tbody .text").all_inner_texts()
        assert [note.partition(": ")[0] for note in notes] == [
            "same feature as twin",
            "",
            "not found",
            "same feature as PC 34:1",
        ]
        tab.locator("#targets a").nth(1).click()
        tab.wait_for_selector("#explorer[aria-busy=false]")
        assert tab.inner_text(".legend a") == NAME
        type_mz(tab, "pc34")
        tab.wait_for_selector("#explorer[aria-busy=false]")
        assert tab.inner_text("[role=status]") == "Showing PC 34:1, the same feature as twin."
        type_mz(tab, "Gone")
        assert tab.inner_text("[role=status]").startswith("gone is not found")
        charges = xr.open_zarr(stores / "full.zarr", group="compounds")["charge"].values
        assert f"{np.count_nonzero(charges)} of {len(charges)} compounds ha" in tab.inner_text("#explorer")


def test_an_image_is_normalised_given_contrast_and_saved(opened, stores, features, tmp_path):
    image = features[0]
    tic = image["x"] ** 3.0 * xr.ones_like(image).variable
    fits = xr.open_zarr(stores / "table.zarr").assign(tic=tic.variable, drift_ppm=(tic - tic.mean()).variable)
    result = fits.assign(height=features[:1].variable).assign_coords(feature_mz=features["mz"][:1].variable)
    with opened(result) as tab:
        assert tab.locator("#maps figcaption").all_inner_texts()[-2:] == ["Total ion current", "Mass drift, ppm"]
        tab.get_by_label("Normalise by TIC").check()
        assert np.allclose(picture(tab), VIRIDIS(brightness(image / tic)), atol=0.03)
        tab.get_by_label("Normalise by TIC").uncheck()
        tab.get_by_label("Contrast").fill("1")
        drawn = picture(tab)
        assert np.allclose(drawn, VIRIDIS(np.minimum(2 * brightness(image), 1)), atol=0.03)
        assert float(tab.inner_text(".legend span")) == pytest.approx(float(image.max()) / 2, rel=0.01)

        with tab.expect_download() as download:
            tab.get_by_text("Save as PNG").click()
        saved = imread(download.value.path(), "png")
        box = tab.locator("#explorer .image").bounding_box()
        rows, columns = (3 * (12 + (np.arange(n) + 0.5) * box[side] / n) for n, side in ((9, "height"), (12, "width")))
        centres = saved[np.ix_(rows.astype(int), columns.astype(int))]
        assert np.allclose(centres, np.where(drawn[..., 3:] > 0, drawn, 1), atol=0.01)


def test_a_masked_result_shows_its_region(opened, stores, features):
    result = with_its_groups(open_result(stores / "full.zarr"), locate(stores / "full.zarr"))
    inside = result["x"] > LEFT + 7
    with opened(result.where(inside)) as tab:
        assert np.array_equal(picture(tab)[..., 3] > 0, features[0].notnull() & inside)
        assert tab.inner_text(".figures dd") == str(int((features[0].notnull() & inside).sum()))


def test_sections_are_side_by_side_on_one_scale(opened, study):
    images = [stored_ions(study / name).isel(feature=3) for name in ("WT 1", "=HD", "spots")]
    top = np.nanpercentile(np.concatenate([image.values.ravel() for image in images]), 99.5, method="higher")
    with opened(study) as tab:
        type_mz(tab, f"{images[0]['mz'].item():.3f}")
        for panel, image in enumerate(images):
            assert np.allclose(picture(tab, panel), VIRIDIS(np.atleast_2d(image) / top), atol=0.03)
        assert list(map(float, means(tab))) == pytest.approx([float(image.mean()) for image in images], rel=0.01)
        widths = [canvas.bounding_box()["width"] for canvas in tab.locator("#explorer .image").all()]
        assert np.divide(widths, [12, 7, 6]) == pytest.approx(widths[0] / 12, rel=0.01)
        assert tab.locator("#sections tbody tr").nth(1).locator("td").all_inner_texts()[:5] == [
            NAME,
            "",
            "right",
            "35",
            "+9.0",
        ]


def test_thinned_sections_have_the_means_of_all_their_pixels(opened, study, monkeypatch):
    monkeypatch.setattr("daskdeconv.report.overview._MAP_SIDE", 12)
    tree = open_study(locate(study)).drop_nodes("spots")
    tree["WT 1"]["tic"] = tic = tree["WT 1"]["x"] * xr.ones_like(tree["WT 1"]["noise"])
    tree["=HD"]["tic"] = xr.full_like(tree["=HD"]["noise"], 5)
    tree["=HD"]["height"] = tree["=HD"]["height"].where(tree["=HD"].dataset["feature"] > 0)
    image = tree["WT 1"]["height"][..., 0]
    with opened(tree) as tab:
        type_mz(tab, f"{image['feature_mz'].item():.3f}")
        tab.get_by_label("Normalise by TIC").check()
        assert picture(tab).shape == (5, 6, 4)
        assert float(means(tab)[0]) == pytest.approx(float((image / tic).mean().compute()), rel=0.01)
        assert means(tab)[1] == "n/a"
        low = imread(io.BytesIO(base64.b64decode(tab.locator("#tic img").last.get_attribute("src").partition(",")[2])))
        assert np.allclose(low, VIRIDIS(0), atol=0.01)
