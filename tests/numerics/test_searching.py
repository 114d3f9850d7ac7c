import numpy as np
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
