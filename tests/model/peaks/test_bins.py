"""The bins of an axis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv.model.limits import channel_spacing
from daskdeconv.model.peaks.bins import bin_means, make_bins

TOF = np.linspace(30, 60, 20_000) ** 2


def bins_of(mz, resolution=1000):
    return make_bins(mz, mz / resolution, channel_spacing(mz))


@given(st.integers(1, 3000), st.integers(1, 3000))
def test_bins_and_blocks_stay_where_they_are_when_the_axis_is_cut(before, after):
    def middle(mz):
        bins = bins_of(mz)
        starts = mz[bins.edges[:-1]], mz[bins.edges[bins.blocks[:-1]]]
        return [each[(each > 1550) & (each < 2550)].tolist() for each in starts]

    assert middle(TOF[before:-after]) == middle(TOF)


@pytest.mark.parametrize("fwhm", [4, 9, 23.5, 60])
def test_no_bin_is_left_short_at_the_end_of_a_stretch(fwhm):
    size = make_bins(np.arange(20_000.0), np.full(20_000, float(fwhm)), np.ones(20_000)).size[2:-2]
    assert fwhm // 2.6 - 2 <= size.min() <= size.max() <= fwhm // 2.6


@pytest.mark.parametrize("resolution", [1000, 2000, 3000])
def test_narrow_peaks_have_their_bins_where_the_size_changes(resolution):
    assert bins_of(TOF, resolution).per_fwhm.min() > 2.5


@given(st.integers(0, 999), st.floats(0.05, 1))
def test_no_bin_is_too_wide_or_empty_where_channels_are_left_out(seed, share):
    rng = np.random.default_rng(seed)
    mz = TOF[rng.random(len(TOF)) < share]
    bins = bins_of(mz, 300)
    assert np.all(mz[bins.edges[1:] - 1] - mz[bins.edges[:-1]] < bins.fwhm / 2)
    y = rng.normal(size=len(mz))
    np.testing.assert_allclose(bin_means(bins, y), [part.mean() for part in np.split(y, bins.edges[1:-1])])
