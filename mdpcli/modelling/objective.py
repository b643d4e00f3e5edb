"""The keys that say what is maximised, and which of them go together."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.data import ValueFunction
from mdpcli.modelling.fields import ANY_SPELLING, Count, NonNegative, Number, Positive, fold
from mdpcli.modelling.section import Section

BETA = "the discount factor; or give the discount rate r, for beta = 1/(1+r)"
RATE = "the discount rate, for beta = 1/(1+r); or give beta itself"
EPSTEIN_ZIN = "recursive utility of consumption, with {ies, risk_aversion}"

_AVERAGE, _UNDISCOUNTED = "`criterion: average`", "a beta of 1 without a `horizon`"
_MOVING = "a `beta` that moves"
# By the key that is blamed: what it cannot be combined with.
_CLASHES = {
    "criterion": ("a `horizon`", "`ends`"),
    "risk_sensitivity": (_AVERAGE, _UNDISCOUNTED, _MOVING),
    "epstein_zin": (
        *(_AVERAGE, "a beta of 1", _MOVING, "`ends`"),
        *("`risk_sensitivity`", "`taste_shock`", "`objective: min`"),
    ),
}


class EpsteinZin(Section):
    ies: Positive = Field(description="the elasticity of intertemporal substitution")
    risk_aversion: NonNegative = Field(description="relative risk aversion")


def _is_average(given: Mapping[str, Any]) -> bool:
    return fold(str(given.get("criterion"))) == "average"


class Objective(Section):
    ALTERNATIVES = (("beta", "r"), ("gamma", "epstein_zin"))
    QUIET = frozenset({"criterion", "risk_sensitivity"})

    CAN_END: ClassVar[bool] = False
    """Whether the model has a way to say that the process stops."""

    name: str
    criterion: Annotated[Literal["discounted", "average"], ANY_SPELLING] = Field(
        "discounted", description="average maximises the long-run mean reward, with no beta"
    )
    horizon: Count | None = Field(None, description="the number of periods, if not infinite")
    beta: Number | None = Field(None, description=BETA)
    r: Number | None = Field(None, description=RATE)
    terminal: ValueFunction | None = Field(
        None, description="the value after the horizon: a number, an array file or {formula: ...}"
    )
    taste_shock: NonNegative = Field(0.0, description="the scale of Gumbel shocks to each action")
    risk_sensitivity: Number = Field(
        0.0, description="theta, for log E exp(theta v')/theta; below 0 is averse to risk"
    )

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        given = {
            key: value for key, value in new.items() if value is not None or key in ("beta", "r")
        }
        return super().outdated_by(old, given) | ({"beta", "r"} if _is_average(new) else set())

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        fields, named = cls.model_fields, given.keys() & {"beta", "r"}
        if _is_average(given) or any(given[key] is not None for key in named):
            return {"beta": None, "r": None} | given
        has_default = not named and (fields["beta"].default or fields["r"].default)
        return given if has_default else given | {"beta": Ellipsis}

    @field_validator("beta", mode="before")
    @classmethod
    def _require_discount(cls, beta: Any) -> Any:
        if beta is Ellipsis:
            raise ValueError("this model needs a discount; give `beta`, or the rate `r`")
        return beta

    @field_validator("r", mode="before")
    @classmethod
    def _refuse_rewards_as_rate(cls, r: Any) -> Any:
        if "R" in cls.model_fields and (isinstance(r, list) or str(r).endswith((".npy", ".npz"))):
            raise ValueError("`r` is the discount rate; for the rewards write a capital `R`")
        return r

    @field_validator("beta", "r")
    @classmethod
    def _check_discount(cls, given: Any, info: ValidationInfo) -> Any:
        if given is not None and info.data.get("criterion") == "average":
            raise ValueError("`criterion: average` discounts nothing; delete one of the two")
        if given is None or isinstance(given, str):
            return given
        is_rate, has_return = info.field_name == "r", "interest_on" in cls.model_fields
        hint = "; if you mean the gross return on savings, write a capital `R`" * has_return
        if is_rate and info.data.get("beta") is not None:
            raise ValueError(
                f"`beta` and `r` both set the discount, as beta = 1/(1+r); keep one{hint}"
            )
        if is_rate and has_return and given >= 1:
            raise ValueError(
                f"`r` is the discount rate, so {given:g} means beta = "
                f"{1 / (1 + given):.2g}{hint}, and otherwise give `beta`"
            )
        if given < 0 or (given > 1 and not is_rate):
            limits = "at least 0" if is_rate else "from 0 to below 1, such as 0.95"
            raise ValueError(f"`{given:g}` is out of range: it must be {limits}")
        is_endless = info.data.get("horizon", 1) is None and not cls.CAN_END
        if (1 / (1 + given) if is_rate else given) == 1 and is_endless:
            raise ValueError(
                "a beta of 1 needs a `horizon`; add one, discount the future, or give "
                "`criterion: average` in its place"
            )
        return given

    @field_validator("terminal")
    @classmethod
    def _check_terminal(cls, terminal: Any, info: ValidationInfo) -> Any:
        if terminal is not None and terminal != 0 and info.data.get("horizon", 1) is None:
            raise ValueError("terminal values need a `horizon`; add one, or delete this key")
        return terminal

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if mistakes := list(self._clashes()):
            raise InputError(mistakes)
        return self

    def _clashes(self) -> Iterator[Mistake]:
        is_average, own = self.criterion == "average", vars(self)
        is_one = self.discount == 1 and not is_average and not self.has_moving_discount
        present = {
            "criterion": is_average,
            "risk_sensitivity": self.risk_sensitivity,
            "epstein_zin": self.recursive_utility,
            _AVERAGE: is_average,
            _UNDISCOUNTED: is_one and not self.horizon,
            _MOVING: self.has_moving_discount,
            "a beta of 1": is_one,
            "a `horizon`": self.horizon,
            "`objective: min`": own.get("objective") == "min",
            **{f"`{key}`": own.get(key) for key in ("ends", "risk_sensitivity", "taste_shock")},
        }
        for key, others in _CLASHES.items():
            for other in (other for other in others if present[key] and present[other]):
                this = _AVERAGE if key == "criterion" else f"`{key}`"
                yield Mistake(f"{this} cannot be combined with {other}; keep one", key)
        if self.recursive_utility and self.horizon and not self.terminal:
            yield Mistake("with a `horizon` this needs a `terminal` above 0", "epstein_zin")

    @property
    def discount(self) -> float:
        """1 where no one number discounts every step."""
        return 1 / (1 + (self.r or 0.0)) if self.beta is None else self.beta

    @property
    def has_moving_discount(self) -> bool:
        return False

    @property
    def recursive_utility(self) -> EpsteinZin | None:
        """The key `epstein_zin`, in the models that have it."""
        return vars(self).get("epstein_zin")

    @property
    def is_episodic(self) -> bool:
        """Whether nothing but an ending keeps the sum of the rewards finite."""
        is_plain = self.criterion == "discounted" and not self.has_moving_discount
        return is_plain and self.discount == 1 and not self.horizon

    @property
    def is_textbook(self) -> bool:
        """Whether this is the expected sum for ever under one discount, as closed forms assume."""
        extras = self.horizon, self.taste_shock, self.risk_sensitivity, self.recursive_utility
        return self.discount < 1 and not any(extras)
