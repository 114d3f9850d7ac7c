"""The settings as the kernels see them."""

from typing import NamedTuple

from daskdeconv.model.compiled import inlined
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.settings import Settings

CLOSEST = 0.5  # in FWHM. Two peaks that are any closer would be one peak of another shape.
MINOR = 0.2  # of a peak's height: a lower neighbour may be no more than its shape's error
RIGID = 1e-9  # the scatter that stands for none
LEAST_WIDTH_SCATTER = 0.015  # the error of a learned width curve
_EARLY_SHARE = 0.75


class Rules(NamedTuple):
    snr: float
    lambda1: float  # negative if the threshold follows from snr
    min_height: float
    width_scatter: float
    tail_scatter: float
    shape_error: float
    shot_noise: float
    noise_colour: float
    early_share: float  # of the threshold, which a peak needs until the baseline has made room for it


def rules_of(settings: Settings, learning: bool) -> Rules:
    """What was not learned of the instrument is taken to be absent."""
    return Rules(
        snr=settings.snr,
        lambda1=-1.0 if settings.lambda1 is None else settings.lambda1,
        min_height=settings.min_height,
        width_scatter=settings.width_scatter or RIGID,
        tail_scatter=settings.tail_scatter or RIGID,
        shape_error=settings.shape_error or 0.0,
        shot_noise=settings.shot_noise or 0.0,
        noise_colour=settings.noise_colour or 1.0,
        early_share=1.0 if learning else _EARLY_SHARE,
    )


@inlined
def with_scatter(rules: Rules, width_scatter: float, tail_scatter: float) -> Rules:
    return Rules(rules.snr, rules.lambda1, rules.min_height, width_scatter, tail_scatter, *rules[5:])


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
