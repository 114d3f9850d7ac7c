"""The places, widths and tails of one or two ions, fitted to their window in many pixels at once."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from daskdeconv.model.ions.design import Form
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.shapes import NODES_PER_FWHM

_MOST_PIXELS = 128
_SHAPE_ERROR = 0.01
_REPULSION = 1.0  # The pixels say little of a small gap, and one that is taken too small does the more harm.
_WORTH = 20  # in pixels: errors of the shape are the same in all, so more than these must not outweigh the prior


class Window(NamedTuple):
    """A few widths of each pixel, with its drift, its baseline and all other ions taken out."""

    mz: np.ndarray  # (pixels, nodes)
    values: np.ndarray
    variances: np.ndarray
    swell: np.ndarray  # (pixels, 1)


class FormPrior(NamedTuple):
    fwhm: float
    width_scatter: float
    tail_scatter: float


def curves_of(form: Form, ions: Ions, mz: np.ndarray, swell: np.ndarray) -> np.ndarray:
    """An amount of 1 of each ion, as (ions, pixels, nodes)."""
    curves = []
    for apex, fwhm, tail in zip(ions.mz, ions.fwhm, ions.tail, strict=True):
        table = form.table @ (1, tail - 1)
        at = np.clip((mz - apex) * (NODES_PER_FWHM / fwhm / swell) + form.apex, 0, len(table) - 2)
        node = at.astype(int)
        curves.append((table[node] + (at - node) * np.diff(table)[node]) / swell)
    return np.array(curves)


def _best_amounts(curves: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of one or two curves in each pixel, by least squares, and not below zero."""
    products = np.einsum("kpn,pn->kp", curves, values)
    norms = np.einsum("kpn,kpn->kp", curves, curves) + 1e-300
    alone = np.maximum(products / norms, 0)
    if len(curves) == 1:
        return alone
    shared = np.einsum("pn,pn->p", *curves)
    together = (products * norms[::-1] - shared * products[::-1]) / (
        norms.prod(axis=0) * (1 + 1e-9) - shared**2 + 1e-300
    )
    is_better = (alone * products).argmax(axis=0) == np.arange(2)[:, np.newaxis]
    return np.where((together > 0).all(axis=0), together, alone * is_better)


def fit_group(window: Window, form: Form, start: Ions, prior: FormPrior) -> Ions:
    """From the places of `start`. Its heights are shared out as the pixels have them."""
    window = window._replace(
        variances=window.variances + (_SHAPE_ERROR * window.values.max(axis=1, keepdims=True)) ** 2
    )
    strongest = np.argsort(-(window.values / np.sqrt(window.variances)).sum(axis=1), kind="stable")
    some = Window(*(part[strongest[:_MOST_PIXELS]] for part in window))
    roots = np.sqrt(min(_WORTH / len(some.mz), 1) / some.variances)

    def ions_of(parameters: np.ndarray) -> Ions:
        moves, widths, tails = np.split(parameters.clip(-2, 2), 3)
        return start._replace(
            mz=start.mz + moves * prior.fwhm, fwhm=prior.fwhm * np.exp(widths), tail=np.maximum(1 + tails, 0)
        )

    def misses(parameters: np.ndarray) -> np.ndarray:
        ions = ions_of(parameters)
        curves = curves_of(form, ions, some.mz, some.swell) * roots
        left = some.values * roots - np.einsum("kp,kpn->pn", _best_amounts(curves, some.values * roots), curves)
        scatter = np.repeat([1, prior.width_scatter, prior.tail_scatter], len(start.mz))
        closeness = _REPULSION * prior.fwhm / (np.abs(np.diff(ions.mz)) + 0.05 * prior.fwhm)
        return np.concatenate([left.ravel(), parameters / scatter, closeness])

    ions = ions_of(
        least_squares(misses, np.zeros(3 * len(start.mz)), method="lm", xtol=1e-3, ftol=1e-5, max_nfev=100).x
    )
    roots = window.variances**-0.5
    amounts = _best_amounts(curves_of(form, ions, window.mz, window.swell) * roots, window.values * roots).sum(axis=1)
    heights = amounts * (start.height @ start.fwhm) / (amounts @ ions.fwhm + 1e-300)
    return ions._replace(height=heights).only(np.argsort(ions.mz))
