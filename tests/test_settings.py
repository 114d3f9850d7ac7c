import numpy as np
import pytest

from daskdeconv import InputError, Settings, Shape
from daskdeconv.settings import with_changes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fwhm": np.float32(2), "shape": "Lorentzian", "order": 1},
        {"fwhm": [1, 2], "shape": "lorentzian=0.3, tail=1.6", "boundary": np.array([3, 4])},
        {"fwhm": np.array([[1000, 1], [2000, 3]]), "shape": Shape(profile=[(-1, 0), (0, 1), (1, 0)])},
    ],
)
def test_settings_survive_json(options):
    settings = Settings(**options)
    assert Settings.model_validate_json(settings.model_dump_json()) == settings


def test_the_boundary_follows_the_order_unless_it_is_given():
    assert Settings().boundary == "free"
    assert with_changes(Settings(), order=1).boundary == "pinned"
    assert with_changes(Settings(boundary="free"), order=1).boundary == "free"


def test_a_new_width_replaces_the_old_in_either_form():
    assert with_changes(Settings(fwhm=2, snr=7), resolution=500) == Settings(resolution=500, snr=7)


def test_a_profile_may_be_pairs_or_two_rows():
    assert Shape(profile=([-1, 0, 1], [0, 1, 0])) == Shape(profile=[(-1, 0), (0, 1), (1, 0)])


def test_settings_are_frozen():
    with pytest.raises(ValueError, match="frozen"):
        Settings().snr = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snrr": 3}, "Did you mean 'snr'"),
        ({"snr": 0}, "snr cannot be 0. .* above 0"),
        ({"mu": float("nan")}, "mu cannot be nan"),
        ({"order": 3}, "1 or 2"),
        ({"fwhm": -1}, "fwhm cannot be -1"),
        ({"fwhm": [(2, 1), (1, 1)]}, "rising order"),
        ({"fwhm": 1, "resolution": 5}, "only one"),
        ({"shape": "gausian"}, "Did you mean 'gaussian'"),
        ({"shape": "tial=2"}, "Did you mean 'tail'"),
        ({"shape": "lorentzian=2"}, "from 0"),
        ({"shape": {"profile": [(0, 0), (5, 1), (9, 0)]}}, "apex at offset 0"),
        ({"shape": {"profile": ([-1, 0, 1], [0, 1])}}, "profile cannot be"),
        ({"boundary": "loose"}, "boundary cannot be"),
    ],
)
def test_bad_settings_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        Settings(**options)
