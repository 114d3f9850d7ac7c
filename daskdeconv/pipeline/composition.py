"""Which steps go together, and how they learn in turn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import xarray as xr

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.intensity_steps import Apply
from daskdeconv.pipeline.step import Step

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
def blaming(step: Step, steps: Sequence[Step]) -> Iterator[None]:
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
        with blaming(step, steps):
            source = step._select(source)
    return source


def learn_in_turn(steps: Sequence[Step], spectra: PreparedSpectra) -> list[Learned]:
    """What each step learns from the spectra as the earlier ones leave them."""
    states = []
    for step in steps:
        with blaming(step, steps):
            states.append(step._learn(spectra))
            spectra = spectra.then(step._change(spectra.mz, states[-1]))
    return states


def prepared(steps: Sequence[Step], spectra: PreparedSpectra, states: Sequence[Learned]) -> PreparedSpectra:
    """The spectra as the steps leave them, once those have learned."""
    for step, learned in zip(steps, states, strict=True):
        spectra = spectra.then(step._change(spectra.mz, learned))
    return spectra
