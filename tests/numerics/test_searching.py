import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from daskdeconv.numerics.searching import Edges

values = st.lists(st.floats(-1e12, 1e12) | st.floats(499.9, 500.1) | st.sampled_from([0.0, -0.0, 500.0]), max_size=30)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(values, values)
def test_the_table_finds_what_a_binary_search_does(edges, wanted):
    edges, wanted = np.sort(edges), np.array(wanted + edges)
    assert_array_equal(Edges(edges).below(wanted), np.searchsorted(edges, wanted))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(values, values)
def test_values_that_are_no_edges_are_told_from_those_that_are(edges, others):
    edges = np.unique(edges)
    wanted = np.r_[edges[::-1], others, np.nextafter(edges, np.inf)]
    places, strangers = Edges(edges).find(wanted)
    assert_array_equal(places, np.searchsorted(edges, wanted))
    assert_array_equal(strangers, np.flatnonzero(~np.isin(wanted, edges)))


AXES = {
    "time of flight": np.linspace(17, 39, 5000) ** 2,
    "cyclotron": 1 / np.linspace(1 / 100, 1 / 3000, 5000),
    "from zero": np.arange(5000.0),
    "negative": np.arange(-2500.0, 2500),
    "crowded": np.unique(np.random.default_rng(0).lognormal(6, 0.01, 5000)),
    "one channel": np.array([500.0]),
}


@pytest.mark.parametrize("name", AXES)
def test_on_a_whole_axis_the_channels_are_found_and_nothing_else(name):
    mz = AXES[name]
    some = np.unique(np.random.default_rng(0).integers(len(mz), size=700))
    channels = np.r_[some, np.arange(len(mz))[::-1]]
    others = [np.nextafter(mz[len(mz) // 3], np.inf), mz[0] - 1, mz[-1] * 2]
    places, strangers = Edges(mz).find(np.r_[mz[channels], others])
    assert_array_equal(places[: len(channels)], channels)
    assert_array_equal(strangers, len(channels) + np.arange(3))
