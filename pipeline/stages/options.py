"""The keys that define a problem, checked. `docs/keys.md` explains them."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from pipeline.errors import InputError


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _rows(value: Any) -> Any:
    """A flat list is a single column."""
    value = _plain(value)
    if not isinstance(value, list | tuple):
        raise ValueError("must be a matrix, written as a list of rows such as [[1,0],[0,1]]")
    return [row if isinstance(row, list | tuple) else [row] for row in map(_plain, value)]


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("must have rows of one length, and at least one entry")
    return rows


def _inside_unit_interval(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError("must lie strictly between 0 and 1")
    return value


Number = Annotated[float, BeforeValidator(_plain)]
Integer = Annotated[int, BeforeValidator(_plain)]
Finite = Annotated[Number, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
Probability = Annotated[Number, AfterValidator(_inside_unit_interval)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Matrix = Annotated[list[list[Finite]], BeforeValidator(_rows), AfterValidator(_rectangular)]


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings", protected_namespaces=())


class ScenarioOptions(Keys):
    """How any problem with certificates is sampled and solved."""

    epsilon: Probability = 0.01
    delta: Probability = 1e-6
    seed: Seed = 0
    algorithm: Literal["sequential", "one_shot", "nominal"] = "sequential"
    certificates: Literal["per_sample", "common"] = "per_sample"
    bound: Literal["exact", "explicit"] = "exact"
    n_theta: Annotated[Integer, Field(ge=1)] | None = None
    k_t: Annotated[Integer, Field(ge=2, le=10_000)] = 10
    alpha: Positive = 0.1
    discard: Annotated[Integer, Field(ge=0, le=10_000)] = 0
    solver: Literal["native", "clarabel", "mosek"] = "native"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.discard and self.algorithm == "nominal":
            raise ValueError("discard needs samples, and algorithm=nominal has none. Leave one of them out")
        return self


class LoopOptions(Keys):
    """What is asked of an anti-windup loop."""

    task: Literal["synthesis", "analysis"] = "synthesis"
    goal: Literal["l2_gain", "region", "max_energy"] = "l2_gain"
    s: Annotated[Number, Field(gt=0)] | None = None
    gain: Matrix | None = None
    shape: Matrix | None = None
    ceiling: Annotated[Positive, Field(ge=1e-9, le=1e9)] = 1e6
    saturation_tolerance: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    max_gain: Positive | None = None
    injection: Literal["full", "state", "output"] = "full"
    loop_margin: Probability | None = None
    digits: Annotated[Integer, Field(ge=1, le=17)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.s is not None and not (1e-100 <= self.s <= 1e100 or self.s == np.inf):
            raise ValueError(f"s={self.s:g} is out of range: give a value from 1e-100 to 1e100, or inf")
        if self.gain is not None and self.task != "analysis":
            raise ValueError("gain is analysed, not designed: add task=analysis, or leave gain out")
        if self.shape is not None and self.goal != "region":
            raise ValueError("shape belongs to goal=region")
        for key in ("max_gain", "injection", "digits"):
            if self.task == "analysis" and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} shapes a gain that is being designed, so it needs task=synthesis")
        return self


class ReportOptions(Keys):
    """What the report shows. None of it is part of the problem."""

    check_count: Annotated[Integer, Field(ge=1, le=10**9)] = 20_000
    curve_points: Annotated[Integer, Field(ge=0, le=200)] = 9
    s_min: Positive | None = None
    s_max: Positive | None = None
    signal: Literal["step", "square"] = "step"
    amplitude: Finite | list[Finite] | None = None
    duration: Positive | None = None
    period: Positive | None = None
    compare: dict[str, Matrix] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.s_min and self.s_max and self.s_min >= self.s_max:
            raise ValueError("figures.s_min must be below figures.s_max")
        return self


Checked = TypeVar("Checked", bound=BaseModel)


def checked(kind: type[Checked], keys: Mapping[str, Any], prefix: str = "") -> Checked:
    """The keys as a ``kind``, or an InputError about the first one that is wrong."""
    require_known(keys, list(kind.model_fields), prefix)
    try:
        return kind.model_validate(dict(keys))
    except ValidationError as failure:
        error = failure.errors()[0]
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if not error["loc"]:
            raise InputError(f"{reason}.") from None
        key = str(error["loc"][0])
        raise InputError(f"{prefix}{key} {reason}, but is {str(keys.get(key))[:80]}.") from None


def require_known(keys: Mapping[str, Any], known: list[str], prefix: str = "") -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            advice = f"Did you mean {prefix}{close[0]}?" if close else f"The keys are: {', '.join(known)}."
            raise InputError(f"Unknown key {prefix}{key}. {advice}")


def picked(kind: type[Checked], keys: Mapping[str, Any]) -> Checked:
    """A ``kind`` from those of the keys that are its own."""
    return checked(kind, {key: value for key, value in keys.items() if key in kind.model_fields})


def as_json(options: BaseModel) -> dict[str, Any]:
    """Strict JSON has no infinity, so it is written as "inf"."""
    return {key: "inf" if value == np.inf else value for key, value in options.model_dump().items()}
