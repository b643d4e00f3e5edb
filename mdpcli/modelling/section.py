"""The base of every mapping in a config."""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from mdpcli.modelling.fields import fold


@cache
def _spellings(section: type["Section"]) -> dict[str, str]:
    # `R` is a gross return or a reward and `r` a discount rate, so neither stands for the other.
    return {fold(name): name for name in section.model_fields if name not in ("R", "r")}


@cache
def _default_parts(section: type["Section"]) -> dict[str, "Section"]:
    fields = section.model_fields.items()
    return {name: field.default for name, field in fields if isinstance(field.default, Section)}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    FORMS: ClassVar[tuple[frozenset[str], ...]] = ()
    """Sets of keys that go together, where there are several ways to give the section."""
    ALTERNATIVES: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Pairs of keys of which one replaces the other."""
    QUIET: ClassVar[frozenset[str]] = frozenset()
    """Keys that stay out of a fingerprint while false or at their default, as results that were
    stored without them must keep theirs."""
    NAME_LISTS: ClassVar[frozenset[str]] = frozenset()
    """Keys that list names, or map them to values. Setting one name's value keeps the others."""

    @classmethod
    def key_for(cls, given: Any) -> str | None:
        """The field that a key means, however it is spelt."""
        if given in cls.model_fields:
            return str(given)
        return _spellings(cls).get(fold(given)) if isinstance(given, str) else None

    @classmethod
    def respelt(cls, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """With each key as its field is spelt. A second spelling is left, to be reported."""
        found: dict[Any, Any] = {}
        fields = cls.model_fields
        for key, value in given.items():
            name = key if key in fields else cls.key_for(key)
            found[name if name and name not in given and name not in found else key] = value
        return found

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """The keys of `old` that cannot stand beside those of `new`."""
        known = new.keys() & cls.model_fields.keys()
        if cls.FORMS and not any(known | old.keys() <= form for form in cls.FORMS):
            return set(old)
        pairs = (pair for keys in cls.ALTERNATIVES for pair in (keys, keys[::-1]))
        return {incumbent for key, incumbent in pairs if key in known}

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        """Fill in defaults that depend on the other keys."""
        return given

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        """As a mapping, if it has a short form."""
        return given

    @property
    def formulas(self) -> Mapping[str, Any]:
        """What was written for the keys whose numbers were worked out from formulas."""
        return {}

    def _beneath(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        new = self.respelt(given)
        old = {key: value for key, value in vars(self).items() if value is not None}
        outdated = self.outdated_by(old, new)
        return {key: value for key, value in old.items() if key not in outdated} | new

    @model_validator(mode="before")
    @classmethod
    def _read(cls, given: Any) -> Any:
        if not isinstance(given := cls.spelt_out(given), Mapping):
            return given
        found = cls.respelt(given)
        for name, default in _default_parts(cls).items():
            if isinstance(found.get(name), Mapping):
                found[name] = default._beneath(found[name])
        return cls.completed(found)
