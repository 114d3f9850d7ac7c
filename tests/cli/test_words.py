from pathlib import Path

import pytest

from daskdeconv.cli import main

SECRET = "wJalrXUtnFEMI/K7MDENG"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run tissue.imzML", "TARGET is missing"),
        ("convert tissue.imzML --workers 2", "TARGET is missing"),
        ("run a.txt b.txt", "TARGET is missing"),
        ("run", "SOURCE"),
        ("run tissue.imzML out.zarr extra", "Unexpected word 'extra'"),
        ("run tissue.imzML out extra", "Unexpected word 'extra'"),
        ("run tissue.imzML --refine true out.zarr", "Unexpected word 'true'"),
        ("run tissue.imzML out.zarr --fwhm 2.5 9", "Unexpected word '9'"),
        ("run tissue.imzML out.zarr peaks.csv", "Unexpected word 'peaks.csv'"),
        ("run tissue.imzML out.zarr min_height=5", "Did you mean --min-height?"),
        ("run tissue.imzML out.zarr overwrite", "Did you mean --overwrite?"),
        ("run tissue.imzML out.zarr \u2013snr 5", "two plain hyphens"),
        ("info tissue.imzML json", "Did you mean --json?"),
        ("export a.zarr a.csv features", "Did you mean --features?"),
        ("run a.txt absent.txt out.zarr", "absent.txt does not exist"),
    ],
)
def test_a_missing_or_stray_word_is_named(cli, line, message):
    for name in ("a.txt", "b.txt"):
        Path(name).write_text("1 2\n2 3\n3 4\n")
    before = set(Path().iterdir())
    assert message in cli(*line.split(), code=2).stderr
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("stray", [f"secret={SECRET}", f"token={SECRET}.abc", SECRET, f"{SECRET}==", "swordfish"])
@pytest.mark.parametrize(
    "line",
    ["run tissue.imzML a.zarr", "convert tissue.imzML a", "info tissue.imzML", "report a.zarr", "export a.zarr a.csv"],
)
def test_the_rest_of_a_storage_option_is_never_repeated(cli, line, stray):
    output = cli(*line.split(), "--storage-option", "key=me", stray, code=2).output
    assert "Unexpected word" in output
    assert "its own --storage-option" in output
    assert not any(part in output for part in (*SECRET.split("/"), "swordfish"))


@pytest.mark.parametrize("line", [f"secret={SECRET} run", f"run tissue.imzML secret={SECRET}", f"demo a {SECRET}"])
def test_a_secret_is_not_repeated_in_other_places(cli, line):
    assert SECRET[:8] not in cli(*line.split(), code=2).output


@pytest.mark.parametrize(
    "line",
    [
        "tissue.imzML out",
        "tissue.imzML snr=5.zarr",
        "tissue.imzML ./snr=5",
        "tissue.imzML day=1/out",
        "day=1 spots/*.txt s3://lab/spots out",
        "s3://lab/a.imzML --storage-option anon=true out",
    ],
)
def test_unusual_names_are_still_paths(cli, line):
    Path("day=1").mkdir()
    context = main.get_command(None, "run").make_context("run", line.split())
    assert context.params["target"] == line.split()[-1]
