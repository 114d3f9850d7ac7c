import base64
import zlib

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import daskdeconv
from daskdeconv import InputError, write_report
from daskdeconv.report import ions, overview, packing
from daskdeconv.results.gathering import gather_result
from tests.report.browsing import shown_range
from tests.report.samples import LABELS, NAME, TISSUE, list_of_spectra, volume


def test_the_page_is_whole_and_shows_a_name_as_text(opened, stores):
    with opened(stores / "full.zarr") as tab:
        assert tab.inner_text("header p").startswith(NAME)
        assert tab.inner_text("h1") == "tissue"
        assert tab.locator("#maps figcaption").all_inner_texts()[:4] == ["Status", "Peaks", "Noise", "Residual RMS"]
        assert set(tab.eval_on_selector_all("#maps img", "all => all.map((image) => image.naturalWidth)")) == {12}
        assert all(tab.locator(f"#{part} canvas").count() for part in ("mean", "typical", "worst"))
        assert tab.locator("#ions canvas").count() >= 9
        assert "fwhm" in tab.inner_text("#settings")


def test_spectra_zoom_together_by_mouse_button_key_and_ion(opened, stores):
    with opened(stores / "full.zarr") as tab:
        canvas = tab.locator("canvas").first
        whole, drawn = shown_range(tab), canvas.evaluate("canvas => canvas.toDataURL()")
        assert whole == pytest.approx([2000, 6000])
        canvas.drag_to(canvas, source_position={"x": 300, "y": 90}, target_position={"x": 500, "y": 90})
        dragged = shown_range(tab)
        assert dragged == pytest.approx(
            2000 + 4000 * (np.array([300, 500]) - 62) / (canvas.bounding_box()["width"] - 86), abs=5
        )
        assert canvas.evaluate("canvas => canvas.toDataURL()") != drawn
        tab.get_by_label("Zoom in").first.click()
        assert np.ptp(shown_range(tab)) == pytest.approx(np.ptp(dragged) / 2)
        canvas.press("-")
        assert shown_range(tab) == pytest.approx(dragged)
        canvas.dispatch_event("wheel", {"deltaY": -100})
        assert np.ptp(shown_range(tab)) < np.ptp(dragged)
        canvas.dblclick()
        assert shown_range(tab) == pytest.approx(whole)
        ion = tab.locator("#ions a").nth(4)
        ion.click()
        assert shown_range(tab).mean() == pytest.approx(float(ion.inner_text().split()[1]), abs=0.1)


def test_a_window_with_no_room_for_the_plots_does_not_hang(opened, stores):
    with opened(stores / "lean.zarr") as tab:
        tab.get_by_label("Zoom in").first.click()
        zoomed = shown_range(tab)
        for width in (1, 150, 900):
            tab.set_viewport_size({"width": width, "height": 400})
            assert tab.screenshot(timeout=20_000)
        assert shown_range(tab) == pytest.approx(zoomed)


def test_a_list_of_spectra_gets_a_table(opened, stores):
    with opened(stores / "list.zarr") as tab:
        assert tab.locator("#list tbody th").all_text_contents() == LABELS
        assert tab.locator("#maps, #ions, img[onerror]").count() == 0
        assert tab.inner_text("h1") == NAME
        assert tab.title().startswith(NAME)


def test_an_unfinished_result_says_so(opened, stores):
    with opened(stores / "unfinished.zarr") as tab:
        assert "unfinished" in tab.inner_text("header")
        assert "pixels pending" in tab.inner_text(".figures")


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (volume, "the plane z=3"),
        (lambda: list_of_spectra()[0], "1 spectrum"),
        (lambda: volume() * np.nan, "pixels not measured"),
        (lambda: volume() * 0, "0 peaks"),
    ],
)
def test_results_in_memory_of_any_shape(opened, settings, make, text):
    with opened(daskdeconv.deconvolve(make(), settings=settings).compute()) as tab:
        assert text in tab.inner_text("main")


def test_long_spectra_keep_their_extremes(stores, monkeypatch):
    monkeypatch.setattr(packing, "_CURVE_BYTES", 3000)
    mean = overview.read_overview(gather_result(stores / "lean.zarr", None)).mean
    packed = packing.pack_spectra([mean], TISSUE.mz)
    drawn = np.frombuffer(zlib.decompress(base64.b64decode(packed["plots"][0]["lines"]["mean"])), "<f4")
    assert 50 < len(drawn) < len(TISSUE.mz) / 5
    assert (min(drawn), max(drawn)) == (mean.curves["mean"].min(), mean.curves["mean"].max())


def test_a_model_that_does_not_fit_is_said_and_drawn(opened, settings):
    result = daskdeconv.deconvolve(list_of_spectra(), settings=settings).compute()
    result["misfit"][:] = 0.6
    with opened(result) as tab:
        assert "leave 60% of themselves" in tab.inner_text("header")
        assert tab.locator("#instrument img").evaluate("image => image.naturalWidth") > 0


@pytest.mark.parametrize("store", ["full.zarr", "lean.zarr", "table.zarr"])
def test_examples_and_ion_images_are_the_right_pixels(stores, store):
    result = gather_result(stores / store, None)
    shown = overview.read_overview(result)
    for fit in [*shown.examples["typical"], *shown.examples["worst"]]:
        pixel = result.fits.sel({part[0]: int(part[2:]) for part in fit.name.split(", ")})
        assert np.sqrt(np.mean(fit.curves["residual"] ** 2)) == pytest.approx(float(pixel["residual_rms"]), rel=1e-3)
    tallest = TISSUE.amounts[TISSUE.regions[TISSUE.regions >= 0]].mean(axis=0).argsort()[-5:]
    listed = shown.ions["peak" if result.ions is None else "feature"]
    assert all(np.abs(listed.mz[:12] - mz).min() < 2 for mz in TISSUE.ion_mz[tallest])
    fits = result.fits.load()
    nearest = abs(fits["table_mz"].fillna(0) - xr.DataArray(listed.mz, dims="ion")).argmin("ion")
    for number, (mz, image) in enumerate(zip(listed.mz, listed.images, strict=True)):
        if result.ions is None:
            near = abs(fits["table_mz"] - mz) <= np.interp(mz, *np.transpose(result.settings.fwhm)) / 2
            expected = fits["table_height"].where(near & (nearest == number)).sum("peak").where(fits["status"] == 0)
        else:
            expected = result.ions.swap_dims(feature="mz").sel(mz=mz)
        assert np.allclose(image, expected, equal_nan=True)


def test_a_large_store_is_read_in_part(settings, tmp_path, monkeypatch):
    cube = xr.concat([list_of_spectra()] * 8, "y").drop_vars("spectrum").rename(spectrum="x").chunk(y=1)
    daskdeconv.run(xr.concat([cube] * 16, "y"), tmp_path / "a.zarr", settings=settings, workers=1)
    keys, get = [], LocalStore.get

    def noting(store, key, *rest, **more):
        keys.append((store.root / key).relative_to(tmp_path / "a.zarr").as_posix())
        return get(store, key, *rest, **more)

    monkeypatch.setattr(LocalStore, "get", noting)
    monkeypatch.setattr(ions, "_READ_BYTES", 20_000)
    assert write_report(tmp_path / "a.zarr") == str(tmp_path / "a.html")
    assert "only the middle" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert not [key for key in keys if key.startswith(("baseline/c", "peak_snr/c"))]
    shards = [path for path in (tmp_path / "a.zarr/table/table_mz/c").rglob("*") if path.is_file()]
    assert 0 < len({key for key in keys if key.startswith("table/table_mz/c")}) < len(shards)


@pytest.mark.parametrize(
    ("store", "name", "cause"),
    [("full.zarr", "tissue.imzML", "End it with .html"), ("ions.zarr", "a.html", "only ion images")],
)
def test_refusals_name_the_cause(stores, tmp_path, store, name, cause):
    with pytest.raises(InputError, match=cause):
        write_report(stores / store, tmp_path / name)
