import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

from daskdeconv.model.compounds import amounts
from daskdeconv.model.compounds.amounts import fit_amounts


def overlapping_patterns(rng, features=30):
    starts = np.flatnonzero(rng.random(features - 6) < 0.5)
    patterns = np.zeros((len(starts), features))
    for pattern, start in zip(patterns, starts, strict=True):
        length = rng.integers(1, 6)
        pattern[start : start + length] = rng.uniform(0.2, 1, length)
    return rng.permutation(patterns)


@pytest.mark.parametrize("exchanges", [12, 1])
@pytest.mark.parametrize("seed", range(10))
def test_amounts_are_those_of_a_dense_solver(seed, exchanges, monkeypatch):
    monkeypatch.setattr(amounts, "_MOST_EXCHANGES", exchanges)
    monkeypatch.setattr(amounts, "_BATCH_VALUES", 100)
    rng = np.random.default_rng(seed)
    patterns = overlapping_patterns(rng)
    heights = rng.exponential(size=(20, 30)) * (rng.random((20, 30)) < 0.7)
    expected = [nnls(patterns.T, pixel)[0] for pixel in heights]
    assert np.allclose(fit_amounts(heights, sparse.csr_array(patterns)), expected, rtol=1e-4, atol=1e-5)


def test_an_unknown_height_spoils_only_the_compounds_that_it_bears_on():
    patterns = sparse.csr_array([[1, 0.5, 0.2, 0, 0], [0, 0, 1, 0.5, 0], [0, 0, 0, 0, 1]])
    found = fit_amounts(np.array([[np.nan, 1, 1, 1, 7], [2, 1, 0.4, 0, np.inf]]), patterns)
    assert np.allclose(found, [[np.nan, np.nan, 7], [2, 0, np.nan]], equal_nan=True, atol=1e-6)
