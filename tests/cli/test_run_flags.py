import shlex

import click
import pytest

from daskdeconv import Pipeline, steps
from daskdeconv.cli.run_flags import run_flags, take_run


def pipeline_of(words):
    command = click.command()(run_flags(lambda **options: take_run(options)[0]))
    return command.main(words.split(), standalone_mode=False)


def test_the_flags_are_steps():
    assert pipeline_of("--crop 5 9 --lock-mass 12 --min-tic 0 --lock-mass 7 --snr 6 --deisotope lipid") == Pipeline(
        steps.Mask(min_tic=0),
        steps.Align([7, 12]),
        steps.Crop(5, 9),
        steps.Deconvolve(snr=6),
        steps.IonImages(),
        steps.Deisotope("lipid"),
    )
    assert pipeline_of("--lock-mass 7 --fwhm 2 --crop 5 9") == Pipeline(
        steps.Crop(5, 9), steps.Align([7], fwhm=2), steps.Deconvolve(fwhm=2)
    )


@pytest.mark.parametrize("command", ["run tissue.imzML out.zarr", "preview tissue.imzML"])
def test_steps_go_in_the_file_or_in_flags(cli, command):
    refusal = cli(*command.split(), "--pipeline", "recipe.toml", "--crop", 1, 2, code=2).output
    assert "--crop cannot go with --pipeline" in refusal


def test_a_preview_prints_the_run_with_its_steps(cli):
    *_, line = cli("preview", "tissue.imzML", "--crop", 3000, 5000, "--min-tic", 1).output.splitlines()
    *before, fit = pipeline_of(" ".join(shlex.split(line)[4:]))
    assert before == [steps.Mask(min_tic=1), steps.Crop(3000, 5000)]
    assert all(3000 <= mz <= 5000 for mz, _ in fit.settings.fwhm)

    Pipeline(*before, fit).save("recipe.toml")
    shown = cli("preview", "tissue.imzML", "--pipeline", "recipe.toml").output
    assert shown.endswith("run tissue.imzML result.zarr --pipeline recipe.toml\n")
