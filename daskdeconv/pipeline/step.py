"""What every step has in common."""

from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr

from daskdeconv.cube.chain import Chain
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.settings import Options


class Step(Options):
    """One immutable step of a `Pipeline`. It may learn from the data first, and then treats each pixel on its own."""

    _keyword: ClassVar[str]  # its name in a pipeline file
    _takes_centroids: ClassVar[bool] = True

    if TYPE_CHECKING:  # or type checkers make one up from the fields, of which this class has none

        def __init__(self, /, **values: Any) -> None: ...

    def _select(self, cube: xr.DataArray) -> xr.DataArray:
        """The source without the pixels that this step drops for their position, which blocks do not know."""
        return cube

    def _learn(self, spectra: PreparedSpectra) -> Learned:
        return {}

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        """The chain of the earlier steps, with what this one does to a block."""
        return chain

    def _options(self) -> dict[str, Any]:
        """The keywords that make this step again, as JSON and TOML can hold them."""
        return self.model_dump(mode="json", exclude_none=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and type(self) is type(other) and self._options() == other._options()

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = (f"{name}={_shortened(repr(value))}" for name, value in self._options().items())
        return f"{type(self).__name__.lstrip('_')}({', '.join(shown)})"

    __str__ = __repr__


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"
