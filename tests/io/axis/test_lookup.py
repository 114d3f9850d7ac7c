import numpy as np
import pytest

from daskdeconv.io.axis.lookup import ChannelLookup

AXES = {
    "time of flight": np.linspace(17, 39, 5000) ** 2,
    "cyclotron": 1 / np.linspace(1 / 100, 1 / 3000, 5000),
    "from zero": np.arange(5000.0),
    "negative": np.arange(-2500.0, 2500),
    "crowded": np.unique(np.random.default_rng(0).lognormal(6, 0.01, 5000)),
    "one channel": np.array([500.0]),
}


@pytest.mark.parametrize("name", AXES)
def test_a_lookup_finds_the_channels_and_nothing_else(name):
    mz = AXES[name]
    lookup = ChannelLookup(mz)
    channels = np.unique(np.random.default_rng(0).integers(len(mz), size=700))
    np.testing.assert_array_equal(lookup.find(mz[channels]), channels)
    np.testing.assert_array_equal(lookup.find(mz[::-1]), np.arange(len(mz))[::-1])
    for stranger in (np.nextafter(mz[len(mz) // 3], np.inf), mz[0] - 1, mz[-1] * 2):
        assert lookup.find(np.r_[mz[channels], stranger]) is None
