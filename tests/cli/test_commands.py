import json
import re
import shlex
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdeconv
from daskdeconv import Pipeline, steps
from daskdeconv.cube.deconvolution import stored_settings
from tests.report.samples import LEFT, NAME, TISSUE, TOP
from tests.runtime.services import S3Server

pytestmark = pytest.mark.usefixtures("client")
MEASURED = int((TISSUE.regions >= 0).sum())


def test_a_first_session(cli):
    assert NAME in cli("info", "tissue.imzML").stdout
    summary = cli("run", "tissue.imzML", "a.zarr", "--snr", "5", "--ion-images", "--no-baseline").stdout
    assert f"{MEASURED} solved, {TISSUE.regions.size - MEASURED} not measured" in summary
    assert re.search(r"fwhm +[\d.]+ at m/z 2000 to", summary)
    assert summary.endswith(f"The result is in {Path('a.zarr').resolve()}\n")
    result = xr.open_zarr("a.zarr")
    assert stored_settings(result).snr == 5
    assert "baseline" not in result

    assert re.search("state +complete", cli("info", "a.zarr").stdout)
    assert json.loads(cli("info", "a.zarr", "--json").stdout)["status"]["solved"] == MEASURED
    cli("export", "a.zarr", "features.csv", "--features")
    assert len(pd.read_csv("features.csv")) == MEASURED
    assert str(Path("a.html").resolve(strict=False)) in cli("report", "a.zarr").stdout
    assert Path("a.html").is_file()

    assert "snr was 5" in cli("run", "tissue.imzML", "a.zarr", "--ion-images", "--no-baseline", code=2).stderr
    cli("run", "tissue.imzML", "a.zarr", "--overwrite", "--workers", "1")
    assert stored_settings(xr.open_zarr("a.zarr")).snr == 4


def test_the_command_that_preview_prints_runs_with_its_settings(cli):
    Path("tissue.imzML").rename("my $tissue's.imzML")
    Path("tissue.ibd").rename("my $tissue's.ibd")
    pixel = f"x={LEFT + 4},y={TOP + 4}"
    shown = cli("preview", "my $tissue's.imzML", "--pixel", pixel, "-o", "a.svg", "--snr", "6", "--duplicates", "last")
    program, *words = shlex.split(shown.stdout.splitlines()[-1])
    cli(*words)
    assert (program, words[-2:]) == ("daskdeconv", ["--duplicates", "last"])
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")
    expected = daskdeconv.estimate(daskdeconv.open_cube("my $tissue's.imzML"), snr=6)
    assert stored_settings(xr.open_zarr("result.zarr")).model_dump() == expected.model_dump()


def test_convert_takes_several_files_and_an_axis(cli):
    for name, level in (("a.txt", 1), ("b.txt", 2)):
        np.savetxt(name, np.column_stack([TISSUE.mz, level * TISSUE.mz]))
    np.savetxt("axis.txt", axis := np.arange(3000.0, 3050))
    assert "The cube is in" in cli("convert", "a.txt", "b.txt", "cube.zarr", "--mz", "axis.txt").stdout
    assert np.allclose(xr.open_zarr("cube.zarr")["intensity"].sel(spectrum="b.txt"), 2 * axis, rtol=1e-3)
    assert json.loads(cli("info", "--json", "cube.zarr").stdout)["sizes"] == {"spectrum": 2, "mz": 50}


def test_every_command_works_on_s3_with_storage_options(cli, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with closing(S3Server()) as s3:
        s3.fs.mkdir("outputs")
        s3.fs.put(["tissue.imzML", "tissue.ibd"], "outputs/")
        flags = [f"--storage-option={name}={value}" for name, value in s3.options.items()]
        source, result = "s3://outputs/tissue.imzML", "s3://outputs/a.zarr"
        commands = [
            ["preview", source, "-o", "s3://outputs/a.pdf", "--pixel", f"x={LEFT + 4},y={TOP + 4}"],
            ["run", source, result],
            ["info", result],
            ["report", result],
            *[["export", result, "s3://outputs/peaks.imzML"]] * 2,
        ]
        printed = "".join(cli(*words, *flags).output for words in commands)
        printed += cli("export", result, source, *flags, code=2).output
        printed += cli("export", result, "s3://absent/a.csv", *flags, code=2).output
        names = {path.rpartition("/")[2] for path in s3.fs.ls("outputs")}
        assert names == {"tissue.imzML", "tissue.ibd", "a.pdf", "a.zarr", "a.html", "peaks.imzML", "peaks.ibd"}
        assert s3.options["secret"] not in printed + s3.fs.read_text("outputs/a.html", encoding="utf-8")
        assert f"of which {MEASURED} measured" in cli("info", "s3://outputs/peaks.imzML", *flags).stdout


def test_a_pipeline_file_holds_all_the_settings(cli):
    Pipeline(steps.Crop(2500, 5000), steps.Deconvolve(snr=7)).save("recipe.toml")
    assert (
        "--snr cannot go with"
        in cli("run", "tissue.imzML", "a.zarr", "--pipeline=recipe.toml", "--snr=3", code=2).stderr
    )
    cli("run", "tissue.imzML", "a.zarr", "--pipeline", "recipe.toml", "--ion-images")
    assert stored_settings(xr.open_zarr("a.zarr")).snr == 7
    assert xr.open_zarr("a.zarr", group="ions")["mz"].min() >= 2500


def test_info_shows_what_an_unfinished_run_lacks(cli):
    def fail(intensity, mz):
        raise RuntimeError

    with pytest.raises(RuntimeError):
        Pipeline(steps.Apply(fail)).run("tissue.imzML", "a.zarr")
    assert "unfinished: 108 of 108 pixels are pending" in cli("info", "a.zarr").stdout


def test_invalid_pixels_are_counted_and_warned_of(cli):
    cube = daskdeconv.open_cube("tissue.imzML").load()
    cube[4, 4, 10] = np.inf
    cube.to_dataset().to_zarr("cube.zarr", consolidated=False)
    outcome = cli("run", "cube.zarr", "a.zarr")
    assert "1 invalid" in outcome.stdout
    assert "Warning: 1 pixel had" in outcome.stderr


def test_assumptions_are_warnings_and_json_stays_json(cli, data):
    outcome = cli("info", data / "imzml" / "tof_tissue.imzML", "--json")
    assert outcome.stderr == "".join(f"Warning: {text}\n" for text in json.loads(outcome.stdout)["assumptions"]) != ""


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["run", "absent.imzML", "a.zarr"], "does not exist"),
        (["run", "tissue.imzML", "a.zarr", "--mu", "0"], "mu cannot be 0"),
        (["run", "tissue.imzML", "a.zarr", "--workers", "0"], "workers cannot be 0"),
        (["run", "tissue.imzML", "a.zarr", "--pipeline", "absent.toml"], "does not exist"),
        (["run", "tissue.imzML", "tissue.ibd", "--overwrite"], "tissue.ibd"),
        (["run", "tissue.imzML"], "TARGET"),
        (["info", "absent.zarr"], "does not exist"),
        (["preview", "tissue.imzML", "--pixel", "3,4"], "as in x="),
        (["report", "tissue.imzML"], "not a result"),
        (["export", "tissue.imzML", "a.csv"], "not a result"),
        (["demo", "."], "not from a demo"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(cli, words, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli(*words, code=2)
    assert cause in outcome.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_demo_comes_close_to_the_truth_and_can_be_run_again(cli, monkeypatch):
    output = cli("demo", "out/demo").stdout
    assert float(re.search(r"F1 ([\d.]+)", output)[1]) > 0.95
    assert float(re.search(r"height error +([\d.]+)%", output)[1]) < 6
    assert output.endswith(f"The report is in {Path('out/demo/report.html').resolve()}\n")

    monkeypatch.setattr("daskdeconv.simulation.spectra.simulate_tissue", lambda **_: TISSUE)  # smaller, to save time
    assert f"{MEASURED} solved" in cli("demo", "out/demo").stdout
