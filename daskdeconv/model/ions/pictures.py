"""The pictures decide what is one ion.

The amounts of the first list are fitted in a sample of pixels. A peak that leans one way in some pixels and the other
way in others is two ions. Two ions under one peak that have the same picture are one.
"""

import numpy as np
from scipy.ndimage import median_filter

from daskdeconv.model.ions.contrast import judge, pixel_weights
from daskdeconv.model.ions.drift import Drift
from daskdeconv.model.ions.group_fit import FormPrior, Window, fit_group
from daskdeconv.model.ions.ion_list import Ions, joined
from daskdeconv.model.ions.look import TOUCHING, Look
from daskdeconv.model.ions.pixels import Pixels
from daskdeconv.model.shapes import fwhm_at

_ROUNDS = 3
_CLOSEST = 0.2  # in widths: the least gap of two ions
_NARROWEST = 0.6  # of the usual width. Anything narrower only patches the shape of a peak.
_FREE_WIDTH = 0.3  # the scatter of the width of two ions that become one
_LEAST_SCATTER = 0.03
_NEIGHBOURS = 51  # the single ions whose median width is the usual one
_SEEN = 2.0  # the weight of all pixels, below which they can say nothing of an ion
_ISOTOPE_STEP = 1.003
_VALLEY = 0.95  # of the lower top


def _usual_widths(look: Look, single: np.ndarray) -> tuple[np.ndarray, float]:
    """The width that a single ion has at each ion's place, and the scatter of its log.

    The instrument's curve was learned from a few strong peaks, of which some are pairs. So it is only a start.
    """
    ions = look.ions
    instrument = fwhm_at(look.settings, ions.mz)
    strength = np.where(single, (look.amounts / look.floor).mean(axis=0), 0)
    strong = np.sort(np.argsort(-strength)[: min(max(single.sum() // 2, 5), single.sum())])
    if not len(strong):
        return instrument, _LEAST_SCATTER
    logs = np.log(ions.fwhm / instrument)[strong]
    usual = np.full(len(logs), np.median(logs))
    if len(logs) > _NEIGHBOURS:
        usual = median_filter(logs, _NEIGHBOURS, mode="reflect")
    scatter = max(1.48 * np.median(np.abs(logs - usual)), _LEAST_SCATTER)
    return instrument * np.exp(np.interp(ions.mz, ions.mz[strong], usual)), scatter


def _is_one_peak(window: Window, pair: Ions) -> bool:
    """Whether the mean has no valley between two ions. Isotopes are two peaks in any case, with one picture."""
    if abs(np.ptp(pair.mz) - _ISOTOPE_STEP) < 0.1:
        return False
    between = np.linspace(pair.mz[0], pair.mz[1], 15)
    profile: np.ndarray = np.interp(between, window.mz.mean(axis=0), window.values.mean(axis=0))
    lower_top = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
    return bool((profile >= _VALLEY * lower_top).all())


def _are_ions(pair: Ions, prior: FormPrior) -> bool:
    return bool(_CLOSEST < np.ptp(pair.mz) / prior.fwhm < TOUCHING and pair.fwhm.min() > _NARROWEST * prior.fwhm)


def _split(look: Look, ion: int, prior: FormPrior) -> Ions | None:
    """A peak as two ions, if their pictures differ."""
    window = look.window(np.array([ion]))
    one = look.ions.only(np.array([ion, ion]))
    start = one._replace(mz=one.mz + np.array([-0.25, 0.25]) * prior.fwhm, height=one.height / 2)
    pair = fit_group(window, look.form, start, prior)
    return pair if _are_ions(pair, prior) and judge(look.share(window, pair)).differ[0] else None


def _reconsidered(look: Look, first: int, prior: FormPrior, is_placed: bool) -> Ions | None:
    """Two ions that touch: as one if their pictures are alike, and at better places if they differ."""
    members = np.array([first, first + 1])
    pair = look.ions.only(members)
    window = look.window(members)
    verdict = judge(look.share(window, pair))
    if verdict.alike[0] and _is_one_peak(window, pair):
        one = pair.only(np.argsort(pair.height)[1:])
        start = one._replace(height=pair.height @ pair.fwhm / one.fwhm)
        return fit_group(window, look.form, start, prior._replace(width_scatter=_FREE_WIDTH))
    if verdict.differ[0] and not is_placed:
        placed = fit_group(window, look.form, pair, prior)
        return placed if _are_ions(placed, prior) else None
    return None


def _revised(look: Look, placed: set[float]) -> Ions | None:
    """The list after one round, or None if it stands. Neighbours of a change wait for the next round."""
    ions = look.ions
    leaning = judge(look.leans)
    usual, scatter = _usual_widths(look, ~leaning.differ)
    tail_scatter = max(look.settings.tail_scatter or 0, 1e-3)
    touches = np.diff(ions.mz, append=np.inf) < TOUCHING * usual
    is_seen = pixel_weights(look.leans).sum(axis=0) > _SEEN
    cases = [(ion, 2) for ion in np.flatnonzero(touches & (is_seen | np.roll(is_seen, -1))).tolist()]
    cases += [(ion, 1) for ion in np.flatnonzero(leaning.differ).tolist()]
    replaced = np.zeros(len(ions.mz), bool)
    waiting = np.zeros(len(ions.mz), bool)
    new = []
    for first, count in sorted(cases, key=lambda case: -ions.height[case[0] : sum(case)].sum()):
        members = slice(first, first + count)
        if waiting[members].any():
            continue
        prior = FormPrior(usual[first], scatter, tail_scatter)
        is_placed = placed.issuperset(ions.mz[members])
        found = _split(look, first, prior) if count == 1 else _reconsidered(look, first, prior, is_placed)
        if found is not None:
            new.append(found)
            placed.update(found.mz)
            replaced[members] = True
            waiting |= np.abs(ions.mz - found.mz.mean()) < TOUCHING * usual[first]
    return joined(look.others, ions.only(~replaced), *new) if new else None


def told_apart(ions: Ions, sample: Pixels, drift: Drift) -> Ions:
    """`ions`, with pairs split and shoulders merged as the `sample` shows them."""
    placed: set[float] = set()
    if len(sample) < 2 or not len(ions.mz):
        return ions
    for _ in range(_ROUNDS):
        revised = _revised(Look(sample, drift, ions), placed)
        if revised is None:
            break
        ions = revised
    return ions
