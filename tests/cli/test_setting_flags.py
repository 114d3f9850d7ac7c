import click
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError, Settings, Shape
from daskdeconv.cli.setting_flags import as_flags, setting_flags, take_settings


@click.command()
@setting_flags
def command(**options):
    return Settings(**take_settings(options, None))


def parse(*words):
    return command(list(map(str, words)), standalone_mode=False)


positive = st.floats(1e-9, 1e15)
knots = st.dictionaries(st.floats(-1e6, 1e6), positive, min_size=1, max_size=3).map(lambda pairs: sorted(pairs.items()))
SHAPE_VALUES = {
    "lorentzian": st.floats(0, 1),
    "tail": st.floats(0.1, 10),
    "decay": st.floats(0, 5),
    "decay_share": st.floats(0.01, 1),
}
given_settings = st.fixed_dictionaries(
    {},
    optional={
        "fwhm": positive | st.tuples(positive, positive) | knots,
        "shape": st.fixed_dictionaries({}, optional=SHAPE_VALUES).map(lambda values: Shape(**values)),
        "snr": positive,
        "lambda1": st.just(0) | positive,
        "mu": positive,
        "order": st.sampled_from([1, 2]),
        "boundary": st.sampled_from(["free", "pinned"]) | st.tuples(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9)),
        "min_height": positive,
        "debias": st.booleans(),
        "refine": st.booleans(),
        "width_scatter": st.floats(0, 1),
        "shot_noise": st.just(0) | positive,
        "zero_baseline": st.booleans(),
    },
)


@given(given_settings)
def test_printed_flags_give_exactly_the_same_settings(values):
    assert parse(*as_flags(Settings(**values))).model_dump() == Settings(**values).model_dump()


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ([], {}),
        (["--zero-baseline"], {"zero_baseline": True}),
        (["--no-zero-baseline", "--width-scatter", "0"], {"zero_baseline": False, "width_scatter": 0}),
        (["--fwhm", "2.5, 6"], {"fwhm": (2.5, 6)}),
        (["--fwhm", "2000:2.5,2e4:9"], {"fwhm": [(2000, 2.5), (20000, 9)]}),
        (["--shape", "lorentzian=0.3,tail=1.6"], {"shape": Shape(lorentzian=0.3, tail=1.6)}),
        (["--order", "1", "--no-refine"], {"order": 1, "boundary": "pinned", "refine": False}),
        (["--boundary", "-1,2", "--min-height", "1e3"], {"boundary": (-1, 2), "min_height": 1000}),
    ],
)
def test_flags_as_people_type_them(words, values):
    assert parse(*words).model_dump() == Settings(**values).model_dump()


def test_a_shape_from_a_spreadsheet(tmp_path):
    offsets, heights = np.array([1, 0.5, 0, -0.5, -1]), np.array([0, 0.5, 1, 0.5, 0])
    rows = (f"{offset};{height}".replace(".", ",") for offset, height in zip(offsets, heights, strict=True))
    (tmp_path / "tail=2.csv").write_text("\r\n".join(["offset;height", *rows]), encoding="utf-16")
    assert parse("--shape", tmp_path / "tail=2.csv").shape == Shape(profile=(offsets[::-1], heights))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--snr", "many"], "snr cannot be 'many'"),
        (["--snr", "nan"], "snr cannot be nan"),
        (["--snr", "4,5"], "snr cannot be"),
        (["--fwhm", "1,2,3"], "fwhm cannot be"),
        (["--order", "3"], "1 or 2"),
        (["--shape", "gausian"], "Did you mean 'gaussian'"),
        (["--shape", "tail=0.01"], "tail cannot be"),
        (["--shape", "absent.txt"], "does not exist"),
        (["--fwhm", "2", "--resolution", "900"], "only one"),
    ],
)
def test_wrong_values_name_the_cause(words, cause):
    with pytest.raises(InputError, match=cause):
        parse(*words)
