"""Islands that are one clean peak are fitted at once, and come out as the search would have them."""

import numpy as np
import pytest

from daskdeconv import Settings, Shape
from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.fit.islands import cut_off_level
from daskdeconv.model.fit.lone_peaks import fit_lone_peaks
from daskdeconv.model.peaks.rules import rules_of
from daskdeconv.model.shapes import shape_values
from daskdeconv.numerics.point_lists import PointLists

AXIS = np.arange(40_000.0)
KNOWN = {"mu": 1e4, "zero_baseline": True, "noise_colour": 0.5, "width_scatter": 0.03, "tail_scatter": 0.1}


def settings_for(fwhm, shape=None, **others):
    others = {"shape_error": 0.005, "shot_noise": 0.05} | others
    return Settings(fwhm=((0, fwhm), (AXIS[-1], fwhm)), shape=shape or Shape(), **KNOWN, **others)


def stripped(apexes, heights, settings, seed=0):
    y = shape_values(settings.shape, (AXIS[:, None] - apexes) / settings.fwhm[0][1]) @ heights
    y = np.random.default_rng(seed).normal(y, 1)
    return np.where(y > 5, y, 0)


def lone_in(y, settings):
    channels = np.flatnonzero(y)
    rules = rules_of(settings, False)
    return fit_lone_peaks(binned_axis(AXIS, settings), rules, cut_off_level(y), channels, y[channels]).peaks


def fitted(y, settings):
    return fit_spectra(PointLists.of_dense(y[np.newaxis]), AXIS, settings)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("fwhm", "shape"), [(3, None), (7, None), (4, Shape(decay=0.4))])
def test_the_fit_is_that_of_the_search(seed, fwhm, shape):
    rng = np.random.default_rng(seed)
    settings = settings_for(fwhm, shape)
    y = stripped(rng.uniform(50, 39_950, 150), rng.lognormal(5, 0.8, 150), settings, seed)
    with_gap = np.r_[np.nan, y[1:]]  # which leaves every island to the search
    assert len(lone_in(y, settings)) > 90
    assert not len(lone_in(with_gap, settings))

    quick, searched = fitted(y, settings), fitted(with_gap, settings)
    assert quick.n_peaks[0] == pytest.approx(searched.n_peaks[0], abs=2)
    nearest = np.abs(quick.peaks.mz - searched.peaks.mz[:, None]).argmin(axis=1)
    is_in_both = np.abs(quick.peaks.mz[nearest] - searched.peaks.mz) < 0.3 * searched.peaks.mz_error
    assert is_in_both.mean() > 0.95
    for name, tolerance in (("area", 0.01), ("snr", 0.03), ("area_error", 0.1), ("mz_error", 0.1)):
        ratios = getattr(quick.peaks, name)[nearest] / getattr(searched.peaks, name)
        assert np.quantile(np.abs(ratios - 1), 0.9) < tolerance
    assert quick.residual_rms[0] == pytest.approx(searched.residual_rms[0], rel=0.05)
    assert quick.misfit[0] == pytest.approx(searched.misfit[0], abs=0.005)


def test_a_pair_and_what_a_tall_peak_reaches_are_left_to_the_search():
    settings = settings_for(3, shape_error=0.02, shot_noise=0)
    singles = np.arange(1000.3, 30_000, 500)
    apexes = np.r_[singles, 35_000, 35_003, 37_000, 37_012, 39_000]
    heights = np.r_[np.full(len(singles), 100), 300, 300, 30_000, 60, 50_000]
    y = stripped(apexes, heights, settings)
    np.testing.assert_allclose(lone_in(y, settings)["mz"], singles, atol=0.1)
    assert np.sum(np.abs(fitted(y, settings).peaks.mz - 35_001.5) < 3) == 2


def test_the_least_height_holds_for_lone_peaks():
    settings = settings_for(3, min_height=150)
    y = stripped(np.arange(1000.3, 39_000, 500), np.resize([100, 200, 400], 76), settings)
    assert fitted(y, settings).n_peaks[0] == 50
