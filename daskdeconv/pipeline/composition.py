"""Which steps go together, and how they learn in turn."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import xarray as xr

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.intensity_steps import Apply
from daskdeconv.pipeline.step import Step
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


def learn_in_turn(steps: Sequence[Step], spectra: PreparedSpectra, *, is_stored: bool) -> list[Learned]:
    """What each step learns from the spectra as the earlier ones leave them.

    A run counts the pixels that a step fails on. A lazy result has no such end, so the sample must warn of them.
    """
    states = []
    for step in steps:
        with blaming(step, steps):
            states.append(step._learn(spectra))
            spectra = prepared([step], spectra, states[-1:])
    if not is_stored and any(states) and spectra.chain.reporters:
        for warning in spectra.chain.findings(spectra.drawn().sums).warnings:
            warnings.warn(f"In a sample of the pixels, {warning}", stacklevel=5)
    return states


def prepared(steps: Sequence[Step], spectra: PreparedSpectra, states: Sequence[Learned]) -> PreparedSpectra:
    """The spectra as the steps leave them, once those have learned."""
    for step, learned in zip(steps, states, strict=True):
        spectra = replace(spectra, chain=step._added_to(spectra.chain, learned))
    return spectra


def centroid_notice(steps: Sequence[Step]) -> str:
    """What a run says of centroided spectra, unless a step refuses them."""
    for step in steps:
        if not step._takes_centroids:
            raise InputError(
                f"The step {step._keyword} needs profile spectra, and these are centroided. Leave it out, or export "
                "the data from the instrument's software as profile spectra."
            )
    message = "The spectra are centroided, so their peaks are taken as given and nothing is deconvolved."
    defaults = dict(Settings())
    settings = [dict(step.settings) for step in steps if isinstance(step, Fitting)]
    if given := [name for name in defaults if any(own[name] != defaults[name] for own in settings)]:
        message += f" These settings have no effect: {', '.join(given)}."
    return message
