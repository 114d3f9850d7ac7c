"""The shape as a function of continuous parameters, and as a sampled profile where those fall short."""

import numpy as np

from daskdeconv.model.instrument.steps import Damping, bounded_step
from daskdeconv.model.shapes import NODES_PER_FWHM, reach, shape_values, tail_values
from daskdeconv.settings import Shape

_OFFSETS = np.arange(-12 * NODES_PER_FWHM, 16 * NODES_PER_FWHM + 1) / NODES_PER_FWHM
# Each parameter has a normal prior around its start, times an exponential one that holds it at its lower bound.
_START, _LOW, _HIGH, _PRECISION, _RATE = np.transpose(
    [
        (0.0, 0.0, 1.0, 1.0, 10.0),  # the Lorentzian part
        (0.0, 0.0, 1.4, 1.0, 10.0),  # the log by which the right flank is the wider
        (0.0, 0.0, 1.4, 1.0, 10.0),  # or the left
        (0.1, 1e-3, 1.0, 1.0, 5.0),  # the share that decays
        (-0.4, -2.3, 0.9, 10.0, 0.0),  # the log of the decay. A longer one could not be told from the baseline.
    ]
)
_DIFFERENCE = 0.01  # of a parameter, for a slope
_NEGLIGIBLE = 0.02
_LONGEST_STEP = 0.2
_PROFILE_NODES = np.arange(-24, 25) / 8
_FOREIGN = 0.012  # of the height: a shape that misses by less does no harm
_LOPSIDED = 0.1  # of the height: a difference of the flanks that is real, unless the shape misses by half as much


def _look_up(table: np.ndarray, offset: np.ndarray) -> np.ndarray:
    at = np.clip((offset - _OFFSETS[0]) * NODES_PER_FWHM, 0, len(_OFFSETS) - 1.5)
    node = at.astype(np.intp)
    below = table.take(node, axis=1)
    return below + (table.take(node + 1, axis=1) - below) * (at - node)


class ShapeFit:
    """A shape that is given."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._tabulate(shape, [])

    def _tabulate(self, shape: Shape, slopes: list[np.ndarray]) -> None:
        parts = np.array([shape_values(shape, _OFFSETS), tail_values(shape, _OFFSETS)])
        self.table = np.vstack([parts, np.gradient(parts, axis=1) * NODES_PER_FWHM, *slopes])

    def values(self, offset: np.ndarray, blur: np.ndarray) -> np.ndarray:
        """The shape, its tail and the slopes of both, as means over cells with the standard deviation `blur`."""
        return (_look_up(self.table[:4], offset - blur) + _look_up(self.table[:4], offset + blur)) / 2

    def slopes(self, offset: np.ndarray) -> np.ndarray:
        """By each parameter."""
        return _look_up(self.table[4:], offset)

    def step(self, normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Take a Gauss-Newton step in the parameters, given the data's normal equations, and return it."""
        return np.empty(0)


def _shape_of(parameters: np.ndarray) -> Shape:
    lorentzian, right, left, share, log_decay = parameters.tolist()
    return Shape.model_construct(
        lorentzian=lorentzian, tail=np.exp(right - left), decay=np.exp(log_decay), decay_share=share
    )


class FreeShape(ShapeFit):
    """A pseudo-Voigt with unequal flanks, of which a share decays. It is a Gaussian unless the data ask for more."""

    def __init__(self) -> None:
        self._damped = Damping(_LONGEST_STEP)
        self._move_to(_START)

    def _move_to(self, parameters: np.ndarray) -> None:
        self._parameters = parameters
        here = shape_values(_shape_of(parameters), _OFFSETS)
        steps = np.diag(np.where(parameters + _DIFFERENCE > _HIGH, -_DIFFERENCE, _DIFFERENCE))[[0, 1, 3, 4]]
        slopes = [(shape_values(_shape_of(parameters + step), _OFFSETS) - here) / step.sum() for step in steps]
        self._tabulate(_shape_of(parameters), [*slopes[:2], -slopes[1], *slopes[2:]])
        notable = np.r_[np.where(parameters[:4] < _NEGLIGIBLE, 0, parameters[:4]), parameters[4]]
        names = ("lorentzian", "tail", "decay", "decay_share")[: 4 if notable[3] else 2]
        self.shape = Shape(**{name: round(getattr(_shape_of(notable), name), 3) for name in names})

    def step(self, normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        step = bounded_step(
            normal + np.diag(_PRECISION),
            gradient - _RATE - _PRECISION * (self._parameters - _START),
            np.maximum(_LOW - self._parameters, -_LONGEST_STEP),
            np.minimum(_HIGH - self._parameters, _LONGEST_STEP),
        )
        step = self._damped(step[np.newaxis])[0]
        self._move_to(np.clip(self._parameters + step, _LOW, _HIGH))
        return step


def as_profile(shape: Shape, offsets: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> Shape | None:
    """`shape` plus the weighted mean of some `residuals`, if it is symmetric and still misses the core of the peaks.

    So it is with a Fourier transform. What a lopsided shape misses may be adducts.
    """
    nodes = np.rint(np.interp(offsets, _PROFILE_NODES, np.arange(len(_PROFILE_NODES)))).astype(int)
    information = np.bincount(nodes, weights, len(_PROFILE_NODES)) + (2 * _FOREIGN) ** -2
    excess = np.bincount(nodes, weights * residuals, len(_PROFILE_NODES)) / information
    excess[[0, -1]] = 0
    is_foreign = (np.abs(excess) > np.maximum(_FOREIGN, 3 / np.sqrt(information))) & (np.abs(_PROFILE_NODES) < 1.5)
    lopsided = np.abs(shape_values(shape, _PROFILE_NODES) - shape_values(shape, -_PROFILE_NODES)).max()
    if shape.profile is None and (is_foreign.sum() < 2 or lopsided > max(_LOPSIDED, 2 * np.abs(excess).max())):
        return None
    left, right = np.maximum(reach(shape), _PROFILE_NODES[-1])
    fine = np.arange(np.floor(-left * 32), np.ceil(right * 32) + 1) / 32
    heights = np.maximum(shape_values(shape, fine) + np.interp(fine, _PROFILE_NODES, excess), 0)
    return Shape(profile=tuple(zip(fine.tolist(), (heights / heights.max()).round(4).tolist(), strict=True)))
