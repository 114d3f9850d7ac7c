"""Whether the model fits, in words for the user."""

import numpy as np

# Real instruments that fit well leave up to about 6%.
_POOR_FIT = 0.08


def misfit_warning(misfit: np.ndarray) -> str | None:
    """What to tell the user, given the `misfit` of some pixels. None if the model fits, or no peak is strong."""
    measured = misfit[np.isfinite(misfit)]
    if not len(measured) or np.median(measured) <= _POOR_FIT:
        return None
    return (
        f"The peak model does not fit: strong peaks leave {np.median(measured):.0%} of themselves unexplained. "
        "Look at them with preview. Leave out a fwhm or a shape that you gave, crop to a range with one kind of "
        "peak, or give a sampled shape."
    )


def clipping_warning(clipped: int, total: int, unit: str = "pixels") -> str | None:
    """What to tell the user, given in how many spectra a peak is taller than the detector's range."""
    if not clipped:
        return None
    where = f"{clipped:,} of {total:,} {unit}" if total > 1 else "this spectrum"
    return (
        f"The detector is saturated in {where}: peaks are clipped flat. Their heights and areas come from their "
        "flanks alone, and ion images understate them. Measure with less gain or laser power."
    )
