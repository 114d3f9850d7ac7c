"""The steps that end a pipeline, since what they make is no longer a spectrum."""

from collections.abc import Iterable, Mapping
from typing import Any, Never, Unpack

from numpy.typing import ArrayLike
from pydantic import Field

from daskdeconv.cube.compounds import HIGHEST_CHARGE, check_options
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Settings, with_changes


class Fitting(Step):
    settings: Settings

    def __init__(self, settings: Settings | None, options: Mapping[str, Any], **own: Any) -> None:
        super().__init__(settings=with_changes(settings, **options), **own)

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        settings = options.pop("settings")
        if (shape := self.settings.shape) is not None:
            settings["shape"] = shape.model_dump(mode="json", exclude_defaults=True) or "gaussian"
        return options | settings


def has_fit(steps: Iterable[Step]) -> bool:
    return any(isinstance(step, Fitting) for step in steps)


@takes_settings
class Deconvolve(Fitting):
    """Fit peaks and baseline jointly, as `daskdeconv.deconvolve` does, and with the same settings.

    Parameters
    ----------
    settings
        What is already known. The keywords below take precedence, and the rest is estimated.
    cubes
        Whether to keep the variables along m/z, beside the table of peaks.
    **options

    Examples
    --------
    >>> Deconvolve(snr=6).settings.snr
    6.0
    """

    _keyword = "deconvolve"
    cubes: bool = Field(default=True, description="Whether to keep the variables along m/z: true or false.")

    def __init__(
        self, *, settings: Settings | None = None, cubes: bool = True, **options: Unpack[SettingsKeywords]
    ) -> None:
        super().__init__(settings, options, cubes=cubes)

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if name != "cubes" or not self.cubes}


@takes_settings
class IonImages(Fitting):
    """Fit the heights of one list of features in every pixel, as `daskdeconv.ion_images` does.

    After `Deconvolve` it fits the same spectra with the same settings, and takes none of its own.

    Parameters
    ----------
    mz
        The m/z of the features. By default they are found, by reading the whole source.
    follow_drift
        False holds every ion at one m/z and one width in all pixels.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated.
    **options

    Examples
    --------
    >>> IonImages(mz=[885.549, 886.553])
    IonImages(mz=[885.549, 886.553])
    """

    _keyword = "ion_images"
    mz: tuple[float, ...] | None = Field(default=None, min_length=1, description="A list of the m/z of the features.")
    follow_drift: bool = Field(default=True, description="Whether each pixel's drift is followed: true or false.")

    def __init__(
        self,
        mz: ArrayLike | None = None,
        *,
        follow_drift: bool = True,
        settings: Settings | None = None,
        **options: Unpack[SettingsKeywords],
    ) -> None:
        super().__init__(settings, options, mz=mz, follow_drift=follow_drift)

    @property
    def _has_settings(self) -> bool:
        return self.settings.model_dump() != Settings().model_dump()

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        if self.follow_drift:
            del options["follow_drift"]
        return {name: value for name, value in options.items() if self._has_settings or name in ("mz", "follow_drift")}


class Deisotope(Step):
    """Turn the ion images into one image for each compound, as `daskdeconv.deisotope` does. It follows `IonImages`.

    Parameters
    ----------
    kind
        ``"peptide"``, ``"lipid"``, ``"glycan"``, or the formula of a repeating unit, such as ``"C2H4O"``.
    max_charge
        The highest charge to try.

    Examples
    --------
    >>> from daskdeconv import Pipeline
    >>> Pipeline(IonImages(), Deisotope("lipid"))
    Pipeline(IonImages(), Deisotope(kind='lipid', max_charge=1))
    """

    _keyword = "deisotope"
    kind: str = Field(description="peptide, lipid, glycan, or the formula of a repeating unit, such as C2H4O.")
    max_charge: int = Field(default=1, description=f"The highest charge to try, from 1 to {HIGHEST_CHARGE}.")

    def __init__(self, kind: str | None = None, *, max_charge: int = 1, **unknown: Never) -> None:
        super().__init__(**({} if kind is None else {"kind": kind}), max_charge=max_charge, **unknown)
        check_options(self.kind, self.max_charge)
