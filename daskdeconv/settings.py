"""The settings of the fit. Keywords, flags, pipeline files and stored attributes all derive from them."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from daskdeconv.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Knots = tuple[tuple[float, Positive], ...]


def _plain(value: Any) -> Any:
    """Numpy arrays and scalars as the Python values that they hold."""
    if isinstance(value, list | tuple):
        return tuple(_plain(item) for item in value)
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


class Options(BaseModel):
    """Frozen, validated options, which answer a wrong name or value with an `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        fields = type(self).model_fields
        for name in values:
            if name not in fields:
                raise InputError(f"{type(self).__name__} has no option {name!r}. {suggest(name, fields)}")
        try:
            super().__init__(**{name: _plain(value) for name, value in values.items()})
        except ValidationError as error:
            raise InputError(self._explain(error, values)) from None

    @classmethod
    def _explain(cls, error: ValidationError, values: dict[str, Any]) -> str:
        problems = error.errors()
        for problem in problems:
            if isinstance(cause := problem.get("ctx", {}).get("error"), InputError):
                return str(cause)
        name = str(problems[0]["loc"][0])
        meaning = cls.model_fields[name].description or problems[0]["msg"]
        if name not in values:
            return f"{cls.__name__} needs the option {name}. {meaning}"
        return f"{name} cannot be {values[name]!r:.80}. {meaning}"


class Shape(Options):
    """The shape of a peak: an asymmetric pseudo-Voigt, or a sampled profile. `Shape()` is the Gaussian.

    Examples
    --------
    >>> str(Shape(lorentzian=0.3, tail=1.6))
    'lorentzian=0.3,tail=1.6'
    """

    lorentzian: float = Field(default=0.0, ge=0, le=1, description="The pseudo-Voigt fraction, from 0 (Gaussian) to 1.")
    tail: float = Field(default=1.0, ge=0.1, le=10, description="The right half-width over the left, from 0.1 to 10.")
    decay: float = Field(
        default=0.0,
        ge=0,
        le=5,
        description="The length of an exponential tail on the right, in core widths, from 0 to 5.",
    )
    decay_share: float = Field(
        default=1.0, gt=0, le=1, description="The share of the ions that the decay delays, above 0 and up to 1."
    )
    profile: tuple[tuple[float, float], ...] | None = Field(
        default=None, description="A sampled shape: pairs of the offset from the apex, in FWHM, and the height there."
    )

    @field_validator("profile", mode="before")
    @classmethod
    def _rows_to_pairs(cls, profile: Any) -> Any:
        two_rows = isinstance(profile, tuple) and len(profile) == 2 and all(isinstance(row, tuple) for row in profile)
        return tuple(zip(*profile, strict=True)) if two_rows else profile

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        if self.profile is None:
            return self
        if self.lorentzian != 0 or self.tail != 1 or self.decay != 0:
            raise InputError("A profile is the whole shape. Give either profile, or lorentzian, tail and decay.")
        if len(self.profile) < 3 or any(left[0] >= right[0] for left, right in pairwise(self.profile)):
            raise InputError("A profile needs at least 3 (offset, height) pairs, in rising order of offset.")
        apex, height = max(self.profile, key=lambda point: point[1])
        if height <= 0 or abs(apex) > 0.5 or max(self.profile[0][1], self.profile[-1][1]) > height / 2:
            raise InputError(
                "A profile must have a positive apex at offset 0, and fall below half of it at both ends. "
                "Give the offsets from the apex, in units of the FWHM."
            )
        return self

    def __str__(self) -> str:
        if self.profile is not None:
            return f"a profile of {len(self.profile)} points"
        core = f"lorentzian={self.lorentzian:g},tail={self.tail:g}"
        if self.decay:
            return f"{core},decay={self.decay:g},decay_share={self.decay_share:g}"
        if self.tail == 1 and self.lorentzian in (0, 1):
            return "lorentzian" if self.lorentzian else "gaussian"
        return core


def _parse_shape(text: str) -> Shape:
    named = {"gaussian": 0.0, "lorentzian": 1.0}
    if text.lower() in named:
        return Shape(lorentzian=named[text.lower()])
    if "=" not in text:
        raise InputError(f"There is no shape {text!r}. {suggest(text, [*named, 'lorentzian=0.3,tail=1.6'])}")
    parts = (part.partition("=") for part in text.split(","))
    values: dict[str, Any] = {name.strip(): value.strip() for name, _, value in parts}
    return Shape(**values)


class Settings(Options):
    """How spectra are fitted. What is left as None is estimated from the data.

    Examples
    --------
    >>> Settings(order=1, shape="gaussian").boundary
    'pinned'
    """

    fwhm: Positive | tuple[Positive, Positive] | Knots | None = Field(
        default=None,
        description="The peak width in m/z units, above 0: a number, a pair for the first and the last channel, "
        "or (mz, fwhm) knots. Estimated by default.",
    )
    resolution: Positive | None = Field(
        default=None, description="The resolving power, m/z over FWHM, in place of fwhm."
    )
    shape: Shape | None = Field(
        default=None,
        description="The peak shape: gaussian, lorentzian or as in lorentzian=0.3,tail=1.6. Estimated by default.",
    )
    snr: Positive = Field(
        default=4.0,
        description="The detection threshold, above 0, in standard deviations of the noise on a peak's height.",
    )
    lambda1: NonNegative | None = Field(
        default=None, description="The sparsity penalty, 0 or more, in intensity units. It turns the snr threshold off."
    )
    lambda2: NonNegative = Field(default=0.0, description="The ridge penalty of the first stage, 0 or more.")
    mu: Positive | None = Field(
        default=None, description="The stiffness of the baseline, above 0. It follows from the width by default."
    )
    order: Literal[1, 2] = Field(default=2, description="The order of the baseline's penalised differences, 1 or 2.")
    boundary: Literal["free", "pinned"] | tuple[float, float] = Field(
        default_factory=lambda given: "pinned" if given.get("order") == 1 else "free",
        description="The baseline's ends: free, pinned at robust estimates, or a pair of values, low m/z first. "
        "Free by default, and pinned for order 1.",
    )
    min_height: NonNegative = Field(default=0.0, description="The smallest height that is kept, 0 or more.")
    debias: bool = Field(default=True, description="Whether to refit the heights without the penalties.")
    refine: bool = Field(
        default=True, description="Whether to fit positions off the grid and drop insignificant peaks."
    )
    width_scatter: Share | None = Field(
        default=None,
        description="The standard deviation of the log of a peak's own width, from 0 to 1. With 0, every peak has the "
        "instrument's width. Estimated by default.",
    )
    tail_scatter: Share | None = Field(
        default=None,
        description="The same for the size of a peak's exponential tail, as a share of it. Estimated by default.",
    )
    shape_error: Share | None = Field(
        default=None,
        description="The share of its height by which a peak may depart from the shape, from 0 to 1. "
        "Estimated by default.",
    )
    shot_noise: NonNegative | None = Field(
        default=None,
        description="How fast the noise grows with the signal, 0 or more: the variance that a unit of signal adds, "
        "where the unit is the spectrum's own noise. Estimated by default.",
    )
    noise_colour: Positive | None = Field(
        default=None,
        description="The noise on the scale of a peak over that on a sixth of its width, above 0. It is 1 for "
        "white noise. Estimated by default.",
    )
    zero_baseline: bool | None = Field(
        default=None,
        description="Whether the instrument has removed the baseline, so that none is fitted. "
        "By default that is taken from spectra that are mostly zeros.",
    )

    @field_validator("shape", mode="before")
    @classmethod
    def _read_shape(cls, shape: Any) -> Any:
        return _parse_shape(shape) if isinstance(shape, str) else shape

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        if self.fwhm is not None and self.resolution is not None:
            raise InputError("fwhm and resolution both set the peak width. Give only one of them.")
        if isinstance(self.fwhm, tuple):
            positions = [knot[0] for knot in self.fwhm if isinstance(knot, tuple)]
            if not self.fwhm or any(left >= right for left, right in pairwise(positions)):
                raise InputError("fwhm needs at least one (mz, fwhm) knot, in rising order of m/z.")
        return self


def with_changes(settings: Settings | None, /, **changes: Any) -> Settings:
    """`settings`, or the defaults, with some values replaced. A new width replaces the old in either form."""
    if settings is None:
        return Settings(**changes)
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a Settings object, not {type(settings).__name__}. Use Settings(...).")
    kept = {name: getattr(settings, name) for name in settings.model_fields_set}
    if changes.get("fwhm") is not None or changes.get("resolution") is not None:
        kept |= {"fwhm": None, "resolution": None}
    return Settings(**kept | changes)
