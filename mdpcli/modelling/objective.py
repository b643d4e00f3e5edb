"""The config keys that say what is maximised, and which of them can be combined.

Every model's config is a subclass of `Objective`, and `cls.model_fields` holds that model's keys. A
key is *emptied* if the user sets it to null. A discount factor *moves* if it depends on the state,
the action or the date. In a validator, `info.data` holds the keys that are already validated.
"""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.data import ValueFunction
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Count,
    Name,
    NonNegative,
    Number,
    Positive,
    standard_spelling,
)
from mdpcli.modelling.section import Section

# The descriptions of some keys, for models that declare those keys themselves.
BETA = "the discount factor; or give the discount rate r, for beta = 1/(1+r)"
RATE = "the discount rate, for beta = 1/(1+r); or give beta itself"
EPSTEIN_ZIN = "recursive utility of consumption, with {ies, risk_aversion}"
TASTE_SHOCK = "the scale of Gumbel shocks to each action"

# `with_defaults` puts this under `beta` if a discount is needed and none was given. The validator
# of `beta` then raises, so that the error is reported at that key.
_MISSING = object()

# The features that a model may have, each in the words that a message uses for it.
_AVERAGE = "`criterion: average`"
_BETA_OF_ONE = "a beta of 1"
_COSTS = "`objective: min`"
_ENDS = "`ends`"
_EPSTEIN_ZIN = "`epstein_zin`"
_HORIZON = "a `horizon`"
_MOVING_BETA = "a `beta` that moves"
_RISK_SENSITIVITY = "`risk_sensitivity`"
_TASTE_SHOCK = "`taste_shock`"
_UNDISCOUNTED = "a beta of 1 without a `horizon`"

# Each entry has the key to blame, its feature, and the features that it cannot be combined with.
_CLASHES = (
    ("criterion", _AVERAGE, (_HORIZON, _ENDS)),
    ("risk_sensitivity", _RISK_SENSITIVITY, (_AVERAGE, _UNDISCOUNTED, _MOVING_BETA)),
    (
        "epstein_zin",
        _EPSTEIN_ZIN,
        (_AVERAGE, _BETA_OF_ONE, _MOVING_BETA, _ENDS, _RISK_SENSITIVITY, _TASTE_SHOCK, _COSTS),
    ),
)


class EpsteinZin(Section):
    ies: Positive = Field(description="the elasticity of intertemporal substitution")
    risk_aversion: NonNegative = Field(description="relative risk aversion")


class TasteShock(Section):
    MAIN_KEY = "scale"

    scale: NonNegative = Field(description="the scale of the Gumbel shocks")
    action: Name | None = Field(None, description="the action whose values get a shock each")


@cache
def _scale_validator() -> TypeAdapter[float]:
    return TypeAdapter(NonNegative)


def _to_taste_shock(written: Any, _handler: ValidatorFunctionWrapHandler) -> float | TasteShock:
    """Validate `taste_shock` as a scale, or as a `TasteShock` if it names an action.

    pydantic's own `_handler` is not called, as it would try both and report the errors of both.
    """
    if not isinstance(written, Mapping | TasteShock):
        return _scale_validator().validate_python(written)
    shock = TasteShock.model_validate(written)
    return shock.scale if shock.action is None else shock


TasteShockSetting = Annotated[NonNegative | TasteShock, WrapValidator(_to_taste_shock)]


def _is_average(keys: Mapping[str, Any]) -> bool:
    """Return whether keys that are not yet validated say `criterion: average`, in any spelling."""
    return standard_spelling(str(keys.get("criterion"))) == "average"


class Objective(Section):
    """The keys that every model has. Validators may read only the fields declared before theirs."""

    # Overriding either key of one of these pairs drops the other.
    ALTERNATIVES = (("beta", "r"), ("gamma", "epstein_zin"))
    # At their defaults, these are left out of the hash by which stored results are recognised.
    OMITTED_AT_DEFAULT = frozenset({"criterion", "risk_sensitivity"})

    CAN_END: ClassVar[bool] = False
    """Whether the model has a way to say that the process stops."""
    HAS_NAMED_ACTIONS: ClassVar[bool] = False
    """Whether the user names the model's actions, so that `taste_shock` may name one."""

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
    taste_shock: TasteShockSetting = Field(0.0, description=TASTE_SHOCK)
    risk_sensitivity: Number = Field(
        0.0, description="theta, for log E exp(theta v')/theta; below 0 is averse to risk"
    )

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """Return the keys of `old` to drop when `new` overrides it."""
        # Giving a key a value drops its alternative. Setting it to null does so only for `beta`
        # and `r`.
        replacing = {
            key: value for key, value in new.items() if value is not None or key in ("beta", "r")
        }
        outdated = super().outdated_by(old, replacing)
        if _is_average(new):
            outdated |= {"beta", "r"}
        return outdated

    @classmethod
    def with_defaults(cls, keys: dict[Any, Any]) -> dict[Any, Any]:
        """Use the model's default discount only if the user has said nothing of a discount."""
        if _is_average(keys) or keys.get("beta") is not None or keys.get("r") is not None:
            # A discount is given, or none is needed. Switch off the model's defaults.
            return {"beta": None, "r": None} | keys
        is_emptied = "beta" in keys or "r" in keys  # if either is present here, it is None
        has_default = cls.model_fields["beta"].default or cls.model_fields["r"].default
        if has_default and not is_emptied:
            return keys
        # There is no discount. `_require_discount` reports that when it meets this marker.
        return keys | {"beta": _MISSING}

    @field_validator("beta", mode="before")
    @classmethod
    def _require_discount(cls, beta: Any) -> Any:
        if beta is _MISSING:
            raise ValueError("this model needs a discount; give `beta`, or the rate `r`")
        return beta

    @field_validator("r", mode="before")
    @classmethod
    def _refuse_rewards_as_rate(cls, r: Any) -> Any:
        is_array = isinstance(r, list) or str(r).endswith((".npy", ".npz"))
        # In a model that takes its rewards as an array, their key is a capital `R`.
        if is_array and "R" in cls.model_fields:
            raise ValueError("`r` is the discount rate; for the rewards write a capital `R`")
        return r

    @field_validator("beta", "r")
    @classmethod
    def _check_discount(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return value
        if info.data.get("criterion") == "average":
            raise ValueError("`criterion: average` discounts nothing; delete one of the two")
        if isinstance(value, str):  # a formula, which is checked when the model is built
            return value
        if info.field_name == "r":
            cls._check_rate(value, info.data.get("beta"))
            beta = 1 / (1 + value)
        elif 0 <= value <= 1:
            beta = value
        else:
            message = f"`{value:g}` is out of range: it must be from 0 to below 1, such as 0.95"
            raise ValueError(message)
        if beta == 1 and _has_no_horizon(info) and not cls.CAN_END:
            raise ValueError(
                "a beta of 1 needs a `horizon`; add one, discount the future, or give "
                "`criterion: average` in its place"
            )
        return value

    @classmethod
    def _check_rate(cls, r: float, beta: float | str | None) -> None:
        """Raise `ValueError` if the discount rate is out of range, or is given beside `beta`."""
        # A model with the key `interest_on` also has a gross return `R`, easily mistyped as `r`.
        has_return = "interest_on" in cls.model_fields
        hint = ""
        if has_return:
            hint = "; if you mean the gross return on savings, write a capital `R`"
        if beta is not None:
            raise ValueError(
                f"`beta` and `r` both set the discount, as beta = 1/(1+r); keep one{hint}"
            )
        if has_return and r >= 1:
            raise ValueError(
                f"`r` is the discount rate, so {r:g} means beta = "
                f"{1 / (1 + r):.2g}{hint}, and otherwise give `beta`"
            )
        if r < 0:
            raise ValueError(f"`{r:g}` is out of range: it must be at least 0")

    @field_validator("terminal")
    @classmethod
    def _check_terminal(cls, terminal: Any, info: ValidationInfo) -> Any:
        if terminal is not None and terminal != 0 and _has_no_horizon(info):
            raise ValueError("terminal values need a `horizon`; add one, or delete this key")
        return terminal

    @field_validator("taste_shock")
    @classmethod
    def _require_named_actions(cls, taste_shock: Any) -> Any:
        if isinstance(taste_shock, TasteShock) and not cls.HAS_NAMED_ACTIONS:
            raise InputError(
                "only a `custom` model can put a taste shock on one action; write this model as "
                f"one, or give `taste_shock: {taste_shock.scale:g}` for a shock to each action",
                "action",
            )
        return taste_shock

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        features = self._features()
        mistakes = []
        for key, feature, others in _CLASHES:
            for other in others:
                if feature in features and other in features:
                    message = f"{feature} cannot be combined with {other}; keep one"
                    mistakes.append(Mistake(message, key))
        if self.recursive_utility and self.horizon and not self.terminal:
            message = "with a `horizon` this needs a `terminal` above 0"
            mistakes.append(Mistake(message, "epstein_zin"))
        if mistakes:
            raise InputError(mistakes)
        return self

    def _features(self) -> set[str]:
        """Return those of the features in `_CLASHES` that this model has."""
        keys = vars(self)  # only some models have `ends` and `objective`
        is_average = self.criterion == "average"
        has_beta_of_one = self.discount == 1 and not is_average and not self.has_moving_discount
        is_present = {
            _AVERAGE: is_average,
            _BETA_OF_ONE: has_beta_of_one,
            _COSTS: keys.get("objective") == "min",
            _ENDS: keys.get("ends"),
            _EPSTEIN_ZIN: self.recursive_utility,
            _HORIZON: self.horizon,
            _MOVING_BETA: self.has_moving_discount,
            _RISK_SENSITIVITY: self.risk_sensitivity,
            _TASTE_SHOCK: self.taste_scale,
            _UNDISCOUNTED: has_beta_of_one and not self.horizon,
        }
        return {feature for feature, present in is_present.items() if present}

    @property
    def discount(self) -> float:
        """The constant discount factor, which is 1 under `criterion: average`.

        A model whose discount can move overrides this, and `has_moving_discount` too.
        """
        if self.beta is not None:
            return self.beta
        return 1 / (1 + (self.r or 0.0))

    @property
    def has_moving_discount(self) -> bool:
        """Whether the discount factor depends on the state, the action or the date."""
        return False

    @property
    def taste_scale(self) -> float:
        """The scale of the taste shocks, which is 0 if there are none."""
        if isinstance(self.taste_shock, TasteShock):
            return self.taste_shock.scale
        return self.taste_shock

    @property
    def recursive_utility(self) -> EpsteinZin | None:
        """The key `epstein_zin`, in the models that have it."""
        return vars(self).get("epstein_zin")

    @property
    def is_episodic(self) -> bool:
        """Whether rewards are summed with no discount and no horizon, until the process ends."""
        if self.criterion == "average" or self.has_moving_discount or self.horizon:
            return False
        return self.discount == 1

    @property
    def is_plain_discounted(self) -> bool:
        """Whether the objective is just E[sum of beta^t reward] for ever, with a constant beta < 1.

        Closed-form solutions assume this.
        """
        extras = self.horizon, self.taste_scale, self.risk_sensitivity, self.recursive_utility
        return self.discount < 1 and not any(extras)


def _has_no_horizon(info: ValidationInfo) -> bool:
    """Return whether `horizon` was left out.

    If it was invalid, it is not in `info.data`. The answer is then False, to spare a second error.
    """
    return "horizon" in info.data and info.data["horizon"] is None
