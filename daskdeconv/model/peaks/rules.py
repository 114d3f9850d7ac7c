"""The settings as the kernels see them."""

from typing import NamedTuple

from daskdeconv.model.compiled import inlined
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.settings import Settings

CLOSEST = 0.5  # in FWHM. Two peaks that are any closer would be one peak of another shape.
RIGID = 1e-9  # the scatter that stands for none
LEAST_WIDTH_SCATTER = 0.015  # the error of a learned width curve
_CAUTION = 3.0
_CAUTION_IN_LEARNING = 6.0  # since ghosts would hide the very misfit that is to be measured
_LENIENCY = 0.75


class Rules(NamedTuple):
    snr: float
    lambda1: float  # negative if the threshold follows from snr
    min_height: float
    width_scatter: float
    tail_scatter: float
    shape_error: float
    shot_noise: float
    noise_colour: float
    caution: float  # how many times their average a neighbour's shot noise and misfit may be
    leniency: float  # the share of the threshold that a peak needs until the baseline has made room for it


def rules_of(settings: Settings, learning: bool) -> Rules:
    """A habit of the instrument that was not learned is taken to be absent."""
    return Rules(
        snr=settings.snr,
        lambda1=-1.0 if settings.lambda1 is None else settings.lambda1,
        min_height=settings.min_height,
        width_scatter=settings.width_scatter or RIGID,
        tail_scatter=settings.tail_scatter or RIGID,
        shape_error=settings.shape_error or 0.0,
        shot_noise=settings.shot_noise or 0.0,
        noise_colour=settings.noise_colour or 1.0,
        caution=_CAUTION_IN_LEARNING if learning else _CAUTION,
        leniency=1.0 if learning else _LENIENCY,
    )


@inlined
def with_scatter(rules: Rules, width_scatter: float) -> Rules:
    return Rules(rules.snr, rules.lambda1, rules.min_height, width_scatter, *rules[4:])


@inlined
def rescaled(rules: Rules, threshold: float, intensity: float) -> Rules:
    """With the threshold and the unit of intensity multiplied by these factors."""
    return Rules(rules.snr * threshold, rules.lambda1 * threshold / intensity, rules.min_height / intensity, *rules[3:])


@inlined
def threshold_at(rules: Rules, bins: Bins, floor: float, t: int) -> float:
    """The snr that a peak needs. A given lambda1 asks instead for a height of lambda1 over the shape's squared norm."""
    if rules.lambda1 < 0:
        return rules.snr
    return max(rules.lambda1 * bins.centre_tap[t] / (bins.size[t] * floor), 1.0)
