"""The scoring behind the README's figures, on cases that can be counted by hand."""

import numpy as np
import pytest

from benchmarks.envelopes import Envelope, Picked, plant_neighbours, ratio_error, score_isotopes, score_neighbours

ION = Envelope(np.array([500.0, 501.0]), np.array([1.0, 0.25]))


def picked(*peaks):
    return Picked(*np.reshape(peaks, (-1, 2)).T)


@pytest.mark.parametrize(
    ("peaks", "found", "ghosts", "error"),
    [
        ([(500, 80), (501.1, 20)], 2, 0, 0),
        ([(500, 80), (500.1, 9), (500.5, 2), (501, 20)], 2, 2, 0),
        ([(500, 80), (500.5, 1), (501, 20), (502, 50)], 2, 0, 0),
        ([(500, 80), (501.3, 20)], 1, 1, 0.2),
        ([], 0, 0, 1),
    ],
)
def test_isotopes_and_ghosts_are_counted(peaks, found, ghosts, error):
    assert score_isotopes([ION], picked(*peaks)) == (found, 2, ghosts)
    assert ratio_error([ION], picked(*peaks)) == pytest.approx(error)


def test_a_neighbour_is_a_moved_copy_without_the_baseline():
    mz = np.arange(480, 520, 0.005)

    def signal(shift):
        return np.exp2(-4 * ((mz[:, None] - ION.mz - shift) / 0.1) ** 2) @ ION.abundance

    planted, neighbours = plant_neighbours(mz, 7 + signal(0), [ION], gap=2, share=0.5)
    assert neighbours[0].shift == pytest.approx(0.2, abs=0.012)
    np.testing.assert_allclose(planted, 7 + signal(0) + 0.5 * signal(neighbours[0].shift), atol=0.002)
    assert score_neighbours(neighbours, picked((500, 8), (500.2, 4), (501, 2), (501.2, 1))) == (2, 2, 0)
    assert score_neighbours(neighbours, picked((500.1, 12), (501, 2))) == (0, 2, 1)
