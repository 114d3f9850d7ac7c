"""Any ion of a report, as a reader reaches it."""

import base64
import io

import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.image import imread
from playwright.sync_api import expect

from daskdeconv.report import explorer, ions
from daskdeconv.report.maps import scale_bar
from daskdeconv.report.overview import read_overview
from daskdeconv.results.gathering import gather_result
from tests.report.browsing import shown_range
from tests.report.samples import LABELS, LEFT, TOP


@pytest.fixture
def features(stores):
    """From the strongest."""
    heights = xr.open_zarr(stores / "full.zarr", group="ions")["height"].load()
    return heights.sortby(-heights.mean(["y", "x"])).transpose("feature", ...)


def type_mz(tab, text, key="Enter"):
    tab.fill("[name=mz]", text)
    tab.press("[name=mz]", key)


def shown_mz(tab):
    expect(tab.locator("#explorer")).to_have_attribute("aria-busy", "false")
    return [float(text.split()[1]) for text in tab.locator(".legend a").all_inner_texts()]


def picture(tab, panel=0):
    shown_mz(tab)
    address = tab.locator("#explorer figure canvas").nth(panel).evaluate("canvas => canvas.toDataURL()")
    return imread(io.BytesIO(base64.b64decode(address.partition(",")[2])))


def brightness(image):
    return np.clip(image.values / np.nanpercentile(image, 99.5, method="higher"), 0, 1)


def column(tab, number):
    return [float(text) for text in tab.locator(f"#explorer tbody tr > :nth-child({number})").all_inner_texts()]


def test_an_ion_is_shown_by_its_typed_mz_and_by_a_click(opened, stores, features):
    with opened(stores / "full.zarr") as tab:
        tab.get_by_label("features").check()
        weakest = features[-1]
        mz = weakest["mz"].item()
        for text in (f"{mz:.3f}", f" m/z {mz:.1f} ".replace(".", ","), f"{mz:.0f}"):
            tab.locator("#explorer tbody tr").first.click()
            type_mz(tab, text)
            assert shown_mz(tab) == pytest.approx([mz], abs=0.1)
        assert np.allclose(picture(tab), colormaps["viridis"](brightness(weakest)), atol=0.022)  # two of its shades

        for text, answer in (("100", "no ion at m/z 100"), ("<b>", "Type one m/z"), ("", "Type one m/z")):
            type_mz(tab, text)
            assert answer in tab.inner_text("[role=status]")
        assert shown_mz(tab) == pytest.approx([mz], abs=0.1)

        plot = tab.locator("#mean .sheet canvas")
        low, high = shown_range(tab)
        wanted = features["mz"].values[[1, 0]]
        for mz, keys in zip(wanted, ([], ["Shift"]), strict=True):
            left = 62 + (mz - low) / (high - low) * (plot.bounding_box()["width"] - 86)
            plot.click(position={"x": left + 1, "y": 100}, modifiers=keys)
        assert shown_mz(tab) == pytest.approx(wanted, abs=0.1)


def test_three_ions_are_overlaid_with_a_scale_bar(opened, stores, features):
    with opened(stores / "full.zarr") as tab:
        tab.get_by_label("features").check()
        for number, image in enumerate(features[:4]):
            type_mz(tab, f"{image['mz'].item():.3f}", "Shift+Enter" if number else "Enter")
        assert shown_mz(tab) == pytest.approx(features["mz"][:3].values, abs=0.1)
        assert "Remove one first" in tab.inner_text("[role=status]")
        drawn = picture(tab)
        assert np.array_equal(drawn[..., 3] > 0, features[0].notnull())
        assert np.allclose(drawn[..., 0], np.nan_to_num(brightness(features[0])), atol=0.01)
        assert np.allclose(drawn[..., 2], np.nan_to_num(brightness(features[2])), atol=0.01)
        tab.locator(".legend button").first.click()
        assert np.allclose(picture(tab)[..., 1], np.nan_to_num(brightness(features[2])), atol=0.01)

        canvas = tab.locator("#explorer figure canvas")
        box = canvas.bounding_box()
        assert tab.inner_text(".scale") == "50 µm"
        assert tab.locator(".scale i").bounding_box()["width"] / box["width"] == pytest.approx(50 / 240, abs=0.003)
        assert box["width"] / box["height"] == pytest.approx(12 * 20 / (9 * 12.5), rel=0.01)
        canvas.hover(position={"x": box["width"] * 5.5 / 12, "y": box["height"] * 3.5 / 9})
        assert tab.inner_text(".readout").startswith(f"x={LEFT + 5}, y={TOP + 3}: ")


def test_the_table_sorts_and_chooses_by_keyboard_alone(opened, stores):
    amounts = xr.open_zarr(stores / "full.zarr", group="compounds")["amount"].load()
    rising = amounts["mz"].values
    with opened(stores / "full.zarr") as tab:
        assert column(tab, 4) == pytest.approx(np.sort(amounts.mean(["y", "x"]))[::-1], rel=0.01)
        tab.focus("[name=mz]")
        for key in ["Tab"] * 20:
            if not tab.evaluate("document.activeElement.matches('[data-key=mz] button')"):
                tab.keyboard.press(key)
        tab.keyboard.press("Enter")
        assert column(tab, 2) == pytest.approx(rising, abs=0.1)
        for key in ["Tab"] * 5 + ["Home", "Enter", "ArrowDown", "Space", "End", "Space"]:
            tab.keyboard.press(key)
        assert shown_mz(tab) == pytest.approx(rising[[0, 1, -1]], abs=0.1)
        tab.keyboard.press("Space")
        assert shown_mz(tab) == pytest.approx(rising[:2], abs=0.1)
        tab.locator("th[data-key=mz] button").press("Enter")
        assert column(tab, 2) == pytest.approx(rising[::-1], abs=0.1)


def test_a_full_page_keeps_the_strongest_and_counts_the_rest(opened, stores, tmp_path, monkeypatch):
    fits = xr.open_zarr(stores / "table.zarr")
    mz = np.linspace(2100, 5900, 3000)
    heights = np.random.default_rng(0).random((9, 12, len(mz))) * 1.01 ** np.arange(len(mz))
    result = fits.assign(height=(("y", "x", "feature"), heights)).assign_coords(feature_mz=("feature", mz))
    monkeypatch.setattr(explorer, "_PAGE_BYTES", 1_100_000)
    monkeypatch.setattr(ions, "_HELD_VALUES", 9 * 12 * 2500)
    with opened(result) as tab:
        assert (tmp_path / "report.html").stat().st_size < 1_100_000
        held = int(tab.inner_text("fieldset").split()[0].replace(",", ""))
        assert 200 < held < 2500
        assert f"leaves out the weakest {len(mz) - held:,} features" in tab.inner_text("#explorer")
        type_mz(tab, f"{mz[5]:.2f}")
        assert "did not fit on this page" in tab.inner_text("[role=status]")
        tab.locator("#explorer tbody tr").first.press("End")
        assert len(column(tab, 2)) == held
        assert min(column(tab, 2)) == pytest.approx(mz[-held], abs=40)


def test_a_list_of_spectra_gets_bars(opened, stores):
    with opened(stores / "list.zarr") as tab:
        link = tab.locator("#list thead a").nth(2)
        link.click()
        assert shown_mz(tab) == [float(link.inner_text().split()[1])]
        assert picture(tab)[..., 3].mean() > 0.1
        tab.locator("#explorer figure canvas").hover(position={"x": 3, "y": 3})
        assert tab.inner_text(".readout").startswith(LABELS[0])


def test_a_thinned_and_cropped_view_keeps_each_pixel_in_its_place(stores, monkeypatch):
    result = gather_result(stores / "full.zarr", None)
    monkeypatch.setattr("daskdeconv.report.overview._MAP_SIDE", 6)
    monkeypatch.setattr(ions, "_READ_BYTES", result.ions.nbytes // 4)
    listed = read_overview(result).ions["feature"]
    expected = result.ions.swap_dims(feature="mz").sel(mz=listed.mz[0])[::2, ::2].values
    read = np.isfinite(listed.images[0])
    assert listed.is_cropped
    assert 0 < read.sum() < np.isfinite(expected).sum()
    assert np.array_equal(listed.images[0][read], expected[read])


@pytest.mark.parametrize(
    ("pixels", "size", "share", "label"),
    [(100, 50, 0.2, "1 mm"), (20, 0.25, 0.2, "1 µm"), (20, None, 0.25, "5 pixels"), (1, None, 1, "1 pixel ")],
)
def test_the_scale_bar_has_a_round_length(pixels, size, share, label):
    bar = scale_bar(pixels, size)
    assert bar.share == pytest.approx(share)
    assert bar.label.startswith(label)
