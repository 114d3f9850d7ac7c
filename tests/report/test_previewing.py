import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import daskdeconv
from daskdeconv import InputError, peak_table, preview
from daskdeconv.cube import deconvolution
from daskdeconv.results.pixels import spread_pixels
from tests.report.samples import LABELS, LEFT, TISSUE, TOP, list_of_spectra


def titles(shown):
    return [axes.get_title("left") for axes in shown.figure.axes[:-2:4]]


def test_the_picture_shows_the_fit_of_a_run(source, stores, settings, tmp_path):
    at = {"x": LEFT + 5, "y": TOP + 3}
    shown = preview(source, tmp_path / "a.png", pixels=[at], zoom=(2500, 3000))
    stored = xr.open_zarr(stores / "full.zarr").sel(at).load()
    whole, residual, enlarged, _ = shown.figure.axes[:4]
    curves = {line.get_label(): line.get_ydata() for line in [*whole.lines, *residual.lines]}
    assert shown.settings == settings
    assert titles(shown)[0].startswith(f"x={at['x']}, y={at['y']}: {stored['n_peaks'].item()} peaks")
    assert np.array_equal(curves["data"], TISSUE.intensity[3, 5])
    assert np.array_equal(curves["baseline"], stored["baseline"])
    assert np.sqrt(np.mean(curves["residual"] ** 2)) == pytest.approx(stored["residual_rms"].item(), rel=1e-3)
    drawn = [segment[0, 0] for segment in whole.collections[0].get_segments()]
    assert drawn == peak_table(stored).compute()["mz"].tolist()
    assert enlarged.get_xlim() == (2500, 3000)
    assert imread(tmp_path / "a.png").std() > 0.05


def test_the_learned_instrument_is_drawn_over_the_measured_peaks(source, settings):
    widths, shape = preview(source, settings=settings).figure.axes[-2:]
    for axes, tolerance in ((widths, 0.1 * TISSUE.fwhm.mean()), (shape, 0.06)):
        points, curve = (line.get_data() for line in axes.lines)
        assert len(points[0]) > 20
        assert np.median(np.abs(points[1] - np.interp(points[0], *curve))) < tolerance
    along, drawn = widths.lines[1].get_data()
    assert drawn == pytest.approx(np.interp(along, *np.transpose(settings.fwhm)))


def test_a_model_that_does_not_fit_is_warned_of(source, settings, monkeypatch):
    fit = deconvolution.fit_spectra
    monkeypatch.setattr(deconvolution, "fit_spectra", lambda *given: fit(*given)._replace(misfit=np.array([0.6])))
    with pytest.warns(UserWarning, match="does not fit.*60%"):
        shown = preview(source, pixels=1, settings=settings)
    assert "60%" in shown.figure.get_supxlabel()


def test_labels_are_not_read_as_mathematics(settings):
    cube = list_of_spectra().assign_coords(spectrum=[r"$\nonsense{$", *LABELS[1:]]).assign_attrs(name="$^$")
    shown = preview(cube, pixels=[0, LABELS[2]], settings=settings)
    assert [title.partition(":")[0] for title in titles(shown)] == [r"$\nonsense{$", LABELS[2]]
    assert shown._repr_png_().startswith(b"\x89PNG")


def test_a_single_spectrum_on_a_falling_axis(settings):
    assert len(titles(preview(list_of_spectra()[0, ::-1], settings=settings))) == 1


@pytest.mark.parametrize("rows", [1, 3, 9])
def test_default_pixels_are_measured_and_spread_out(source, rows):
    cube = daskdeconv.open_cube(source).pad(y=9).chunk(y=rows)
    pixels = spread_pixels(cube, 4)
    assert len({tuple(pixel.values()) for pixel in pixels}) == 4
    assert len({pixel["x"] for pixel in pixels}) > 1
    assert all(cube[pixel].notnull().all() for pixel in pixels)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pixels": [{"x": LEFT, "y": TOP}]}, "not measured"),
        ({"pixels": [{"x": 1, "y": TOP}]}, f"Choose from {LEFT} to"),
        ({"pixels": [(3, 4)]}, "Name each of its coordinates"),
        ({"pixels": 0}, "from 1 to"),
        ({"zoom": (10, 20)}, "between 2000 and 6000"),
        ({"file": "a.imzML"}, ".png"),
        ({"snrr": 3}, "Did you mean 'snr'"),
    ],
)
def test_refusals_name_the_cause(source, settings, options, cause):
    with pytest.raises(InputError, match=cause):
        preview(source, settings=settings, **options)
