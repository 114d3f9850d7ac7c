import contextlib
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError, Pipeline, Shape, steps
from daskdeconv.pipeline.file import from_toml, to_toml

EVERYTHING = Pipeline(
    steps.Crop(high=9000),
    steps.Mask(xr.DataArray([[True, False]], {"y": [3], "a.b": ['é"', "[steps]\n"]}), region={"x": (1, 5)}, min_tic=2),
    steps.Mask(np.eye(3)),
    steps.Resample(np.linspace(1, 2, 4)),
    steps.Smooth(order=3, stride=2),
    steps.Transform(),
    steps.Normalize("reference", mz=0.1 + 0.2),
    steps.Align([1.5], fwhm=[(1, 0.1), (2, 0.3)]),
    steps.Deconvolve(fwhm=(1, 2), shape=Shape(profile=[(-1, 0), (0, 1), (2, 0)]), order=1, boundary=(3, 4)),
    steps.IonImages([2, 1]),
)
TYPED = 'version = 1\n# größer\n[[steps]]\nstep = "crop"\nlow = 2100\n[[steps]]\nstep = "deconvolve"\nsnr = 5\n'


@pytest.mark.parametrize(
    "pipeline",
    [
        EVERYTHING,
        Pipeline(steps.Deconvolve(shape="gaussian", lambda1=0, refine=False)),
        Pipeline(steps.IonImages(shape="lorentzian=0.3,tail=1.6", resolution=900)),
        Pipeline(steps.IonImages()),
    ],
)
def test_round_trip(tmp_path, pipeline):
    pipeline.save(tmp_path / "recipe.toml")
    loaded = Pipeline.load(tmp_path / "recipe.toml")
    assert loaded == pipeline == pickle.loads(pickle.dumps(pipeline))
    assert [step.model_dump() for step in loaded] == [step.model_dump() for step in pipeline]


def test_a_url_serves_as_well():
    EVERYTHING.save("memory://recipe.toml")
    assert Pipeline.load("memory://recipe.toml") == EVERYTHING


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_format_1_reads_as_any_editor_saves_it(tmp_path, encoding, newline):
    (tmp_path / "recipe.toml").write_text(TYPED, encoding, newline=newline)
    assert Pipeline.load(tmp_path / "recipe.toml") == Pipeline(steps.Crop(2100), steps.Deconvolve(snr=5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"crop"', '"Corp"', "Step 1: there is no step 'Corp'. Did you mean 'crop'"),
        ("snr", "snrr", r"Step 2 \(deconvolve\): there is no option 'snrr'. Did you mean 'snr'"),
        ("snr = 5", "settings = 5", "no option 'settings'"),
        ("snr = 5", "snr = -5", "snr cannot be -5"),
        ("low = 2100", "low = true", "low cannot be true"),
        ("version = 1", "version = 2", "upgrade"),
        ("version = 1", "", "version is missing"),
        ("[[steps]]", "[[step]]", "Did you mean 'steps'"),
        ('step = "crop"', "", "Step 1 does not say"),
        ('"crop"', '"apply"', "function of your own"),
        ('"crop"', "“crop”", "line 4"),
        ('"crop"\nlow = 2100', '"ion_images"', "cannot end in IonImages, Deconvolve"),
        (TYPED, "version = 1", "no list of steps"),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, message):
    (tmp_path / "recipe.toml").write_text(TYPED.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"recipe.toml: .*{message}"):
        Pipeline.load(tmp_path / "recipe.toml")


@given(st.randoms(use_true_random=False))
def test_a_damaged_file_gives_steps_or_an_input_error(random):
    values = ["0", "-1", "1e400", "nan", "true", '"x"', "[]", "[[]]", "[1, [2]]", "{}", "{a = 1}", "2024-01-01"]
    lines = to_toml(EVERYTHING).splitlines()
    for at in random.sample(range(len(lines)), 8):
        name, equals, rest = lines[at].partition(" = ")
        changed = f"{name} = {random.choice(values)}" if equals and rest != "[" else ""
        with contextlib.suppress(InputError):
            assert len(from_toml("\n".join([*lines[:at], changed, *lines[at + 1 :]]))) >= len(EVERYTHING) - 1


def test_what_is_not_a_file_is_explained(tmp_path):
    for path, message in [(tmp_path / "none.toml", "does not exist"), (tmp_path, "Cannot read")]:
        with pytest.raises(InputError, match=message):
            Pipeline.load(path)


def test_own_functions_are_not_saved(tmp_path):
    with pytest.raises(InputError, match="holds no code"):
        Pipeline(steps.Apply(np.add)).save(tmp_path / "recipe.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("shape = “gaussian”", "Use straight quotes"),
        ("shape = gaussian", "Put quotes around text"),
        ('shape = "gaussian', "Close the quotes"),
        ("refine = False", "lower case"),
        ("mu = None", "leave the line out"),
        ("mu = 2,5  # “stiff”", "with a decimal point"),
        ("mu = .5", "a digit on each side"),
        ("mu = \u22121", "minus sign"),
        ("mu\u00a0= 1", "not a plain space"),
        ("fwhm = (2, 3)", "square brackets"),
        ("fwhm = [2 3]", "commas between"),
        ("mu: 5", "name = value"),
        ("snr = 6", "each option once"),
        ("[steps]", "each step with [[steps]]"),
        ("mu = 5 5", "Correct it there"),
    ],
)
def test_the_advice_fits_the_mistake(tmp_path, line, advice):
    (tmp_path / "recipe.toml").write_text(TYPED.replace("snr = 5", f"snr = 5\n{line}\n"), "utf-8")
    with pytest.raises(InputError, match="not valid TOML") as caught:
        Pipeline.load(tmp_path / "recipe.toml")
    assert advice in str(caught.value)
    assert ("quotes" in str(caught.value)) == ("quotes" in advice)


@pytest.mark.parametrize("value", [True, False])
def test_a_switch_that_may_be_left_open_is_saved(tmp_path, value):
    pipeline = Pipeline(steps.Deconvolve(zero_baseline=value))
    pipeline.save(tmp_path / "recipe.toml")
    assert Pipeline.load(tmp_path / "recipe.toml") == pipeline


@pytest.mark.parametrize(
    "line",
    [
        "a." * 30_000 + "a = 1",
        "[" + "'a' . " * 30_000 + "a]",
        "x = {" + '"a\\"#".' * 30_000 + "a = 1}",
        'x = """\n"\n""""\n' + "1." * 30_000 + "1 = 1",
        "".join(f"[{number}.a.a]\n" for number in range(20_000)),
    ],
    ids=["key", "table", "inline", "after text", "many"],
)
def test_keys_that_would_cost_gigabytes_are_refused(line):
    with pytest.raises(InputError, match="than the limit"):
        from_toml(TYPED + line)


def test_dots_in_numbers_text_and_comments_are_no_keys():
    dots = "a." * 30
    axis = ",\n".join(f"{number}.5" for number in range(1, 20_000))
    [resample] = from_toml(f"version = 1 # {dots}\n[[steps]]\nstep = 'resample'\nmz = [{axis}]")
    assert len(resample.mz) == 19_999
    with pytest.raises(InputError, match="there is no step"):
        from_toml(f"version = 1\n[[steps]]\nstep = '{dots}'")
