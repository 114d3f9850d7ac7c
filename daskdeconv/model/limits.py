"""The range of problems that the solver is tested on. Any other is refused at once."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.shapes import FWHM_PER_SIGMA, reach
from daskdeconv.settings import Shape

MIN_CHANNELS = 8
MAX_CHANNELS = 4_000_000
MIN_FWHM = 0.7  # in channels
MAX_FWHM = 500.0
MAX_REACH = 50.0  # in FWHM
MIN_MU = 1e-6
MAX_MU = 1e16
MAX_MISSING = 0.05
MAX_INTENSITY = 1e37  # results are stored in single precision
_ENOUGH_CHANNELS = 200_000  # to judge a smooth curve of widths by
_STIFFNESS = {1: 8.0, 2: 5.5}  # by order: the baseline follows what is broader than so many sigmas of a peak
_RESAMPLED = 1.3  # the colour that resampling gives to white noise, with no bumps
_BUMPIEST = 2.1  # a higher colour comes of smoothing, which changes no bump


def channel_spacing(mz: np.ndarray) -> np.ndarray:
    """The distance from each channel to its nearer neighbour, which a gap in the axis does not change."""
    steps = np.diff(mz)
    spacing = np.append(steps, steps[-1])
    np.minimum(spacing[1:], steps, out=spacing[1:])
    return spacing


def _some_channels(mz: np.ndarray) -> np.ndarray:
    return np.linspace(0, len(mz) - 1, min(len(mz), _ENOUGH_CHANNELS)).round().astype(int)


def default_mu(mz: np.ndarray, fwhm: np.ndarray, order: int, noise_colour: float | None = None) -> float:
    """Stiffer under coloured noise, whose bumps a flexible baseline would follow and so pass on to every height."""
    some = _some_channels(mz)
    sigma = np.median(fwhm[some] / channel_spacing(mz)[some]) / FWHM_PER_SIGMA
    bumpiness = np.clip(noise_colour or 1, _RESAMPLED, _BUMPIEST) / _RESAMPLED
    reach = _STIFFNESS[order] * sigma * np.sqrt(bumpiness)
    return float(f"{np.clip(reach ** (2 * order), MIN_MU, MAX_MU):.4g}")


def check_length(channels: int) -> None:
    if channels < MIN_CHANNELS:
        raise InputError(
            f"A spectrum of {channels} channels is too short to fit: it needs at least {MIN_CHANNELS}. "
            "Use a wider m/z range, and check that the right axis is taken for m/z."
        )
    if channels > MAX_CHANNELS:
        raise InputError(
            f"A spectrum of {channels:,} channels is past the limit of {MAX_CHANNELS:,}. Crop or resample it."
        )


def check_width(mz: np.ndarray, fwhm: np.ndarray, shape: Shape) -> None:
    some = _some_channels(mz)
    centres = mz[some]
    fwhm = fwhm[some]
    channels = fwhm / channel_spacing(mz)[some]
    if np.median(channels) < MIN_FWHM:
        raise InputError(
            f"The peaks would be narrower than a channel: their fwhm is {np.median(channels):.2g} channels, and the "
            f"least is {MIN_FWHM}. Give fwhm in m/z units; the channels are {np.median(np.diff(mz)):.3g} apart."
        )
    covered = np.searchsorted(mz, centres + fwhm / 2) - np.searchsorted(mz, centres - fwhm / 2)
    if covered.max() > MAX_FWHM or np.median(fwhm) > 2 * (mz[-1] - mz[0]):
        at = covered.argmax()
        raise InputError(
            f"The peaks are too wide to fit: at m/z {centres[at]:.6g} an fwhm of {fwhm[at]:.4g} is {channels[at]:.0f} "
            f"channels. The limit is {MAX_FWHM:.0f}, and twice the m/z range. Give fwhm in m/z units, or resample "
            "to fewer channels."
        )
    if max(reach(shape)) > MAX_REACH:
        raise InputError(
            f"The profile reaches {max(reach(shape)):.3g} FWHM from its apex, past the limit of {MAX_REACH:.0f}. "
            "Give its offsets in units of the FWHM, or shorten it."
        )


def check_mu(mu: float) -> None:
    if not MIN_MU <= mu <= MAX_MU:
        raise InputError(f"mu must lie between {MIN_MU:g} and {MAX_MU:g}, not {mu:g}. Leave it out to have it chosen.")
