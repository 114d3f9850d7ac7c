"""How steps learn in turn, and then become one function of pixels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.mapping import SPECTRA, PixelMap
from daskdeconv.errors import InputError
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.pipeline.file import to_toml
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.intensity_steps import Apply
from daskdeconv.pipeline.step import Chain, Learned, Step, StepInput
from daskdeconv.runtime.target.resuming import through_json
from daskdeconv.settings import Settings

_ENDINGS = (Fitting, Deisotope)


def check_steps(steps: Sequence[object]) -> None:
    for number, step in enumerate(steps, 1):
        if not isinstance(step, Step):
            if isinstance(step, type):
                remedy = f"Call it: {step.__name__}()."
            else:
                remedy = f"Wrap it in steps.{Apply.__name__}." if callable(step) else "Pass steps one by one."
            raise InputError(f"Item {number} of the pipeline is a {type(step).__name__}, not a step. {remedy}")
    first_fit = next((at for at, step in enumerate(steps) if isinstance(step, _ENDINGS)), len(steps))
    match steps[first_fit:]:
        case [] | [Deconvolve()] | [IonImages()] | [IonImages(), Deisotope()]:
            pass
        case [Deconvolve(), IonImages() as ions] | [Deconvolve(), IonImages() as ions, Deisotope()]:
            if ions._has_settings:
                raise InputError("After Deconvolve, IonImages uses the same settings. Give them to Deconvolve.")
        case [Deisotope()] | [Deconvolve(), Deisotope()]:
            raise InputError("Deisotope works on ion images. Put the step IonImages (ion_images) before it.")
        case ending:
            raise InputError(
                f"A pipeline cannot end in {', '.join(type(step).__name__ for step in ending)}. "
                "Put Deconvolve, IonImages, or both in that order, after all other steps. Only Deisotope may follow."
            )


@contextmanager
def _blaming(step: Step, steps: Sequence[Step]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if all(isinstance(other, _ENDINGS) for other in steps):
            raise
        raise InputError(f"In the step {step._keyword}: {error}") from error


def select_pixels(steps: Sequence[Step], source: xr.DataArray) -> xr.DataArray:
    """The source without the pixels that any step drops for their position."""
    checked_cube(source)
    for step in steps:
        with _blaming(step, steps):
            source = step._select(source)
    return source


def learn_in_turn(steps: Sequence[Step], spectra: StepInput, known: Sequence[Learned] = ()) -> Iterator[Learned]:
    """What each step learns from the spectra as the earlier ones leave them. That of the first may be `known`."""
    for at, step in enumerate(steps):
        with _blaming(step, steps):
            learned = known[at] if at < len(known) else through_json(step._learn(spectra))
            spectra = replace(spectra, chain=spectra.chain.then(step._change(spectra.mz, learned)))
        yield learned
        if isinstance(step, Deconvolve) and "settings" in learned:
            spectra = replace(spectra, fit_settings=Settings(**learned["settings"]))
        if isinstance(step, IonImages):
            spectra = replace(spectra, heights=step._fit(spectra.mz, learned))


def _change_and_fit(chain: Chain, fits: Sequence[PixelMap], spectra: Rows) -> dict[str, Any]:
    outputs = {SPECTRA: chain.unless_empty(spectra)}
    for fit in fits:
        outputs |= fit.function(outputs[fit.takes])
    return outputs


def chain_of(
    steps: Sequence[Step], cube: xr.DataArray, states: Sequence[Learned], *, as_peak_lists: bool = False
) -> Chain:
    """What the steps do to the spectra of a checked cube. Those that end a pipeline need not have learned yet."""
    chain = Chain.on(cube, as_peak_lists=as_peak_lists)
    for step, learned in zip(steps, states, strict=False):
        chain = chain.then(step._change(chain.mz, learned))
    return chain


def fits_of(steps: Sequence[Step], chain: Chain, states: Sequence[Learned]) -> list[PixelMap]:
    return [fit for step, learned in zip(steps, states, strict=True) if (fit := step._fit(chain.mz, learned))]


def compose(
    steps: Sequence[Step], cube: xr.DataArray, states: Sequence[Learned], *, as_peak_lists: bool = False
) -> PixelMap:
    """All the steps as one function of the pixels of a checked cube."""
    chain = chain_of(steps, cube, states, as_peak_lists=as_peak_lists)
    return joined(steps, chain, fits_of(steps, chain, states))


def joined(steps: Sequence[Step], chain: Chain, fits: Sequence[PixelMap]) -> PixelMap:
    """Some or all of the `fits` of the steps, after their `chain`."""
    recipe = {"pipeline": to_toml(steps)} if steps else {}
    if not fits:
        return replace(chain.pixel_map(), attrs=recipe)
    return PixelMap(
        partial(_change_and_fit, chain, fits),
        {name: output for fit in fits for name, output in fit.outputs.items()},
        {name: axis for fit in fits for name, axis in fit.axes.items()},
        {name: value for fit in fits for name, value in fit.attrs.items()} | recipe,
        takes_points=chain.takes_points and all(fit.takes_points for fit in fits),
    )
