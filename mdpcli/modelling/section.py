"""The base class of every mapping in a config.

Before pydantic validates a section, `Section._prepare` expands any short form, corrects the
spelling of the keys, and fills in defaults. Subclasses adjust each step by overriding a method.

To *fold* a key is to give it its standard spelling, so that `Taste Shock` becomes `taste_shock`. A
config's *fingerprint* is a hash of its content, by which stored results are recognised.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from mdpcli.modelling.fields import standard_spelling


@cache
def _fields_by_folded_name(section: type["Section"]) -> dict[str, str]:
    """Return the name of each field, keyed by its folded spelling."""
    # `R` and `r` are left out, so that they match only exactly. `R` is a gross return or a reward,
    # and `r` is a discount rate.
    return {
        standard_spelling(name): name for name in section.model_fields if name not in ("R", "r")
    }


@cache
def _default_subsections(section: type["Section"]) -> dict[str, "Section"]:
    """Return the defaults that are themselves sections, such as a model's default grid."""
    fields = section.model_fields.items()
    return {name: field.default for name, field in fields if isinstance(field.default, Section)}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    FORMS: ClassVar[tuple[frozenset[str], ...]] = ()
    """The keys of each way to write the section, if there are several. For example, a grid is
    given by `min`, `max` and `size`, or else by `values`."""
    ALTERNATIVES: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Pairs of keys, such as `beta` and `r`, where overriding either one drops the other."""
    OMITTED_AT_DEFAULT: ClassVar[frozenset[str]] = frozenset()
    """Keys that are left out of a config's fingerprint while they are false or at their default.
    A result that was stored before such a key existed then keeps its fingerprint."""
    NAME_LISTS: ClassVar[frozenset[str]] = frozenset()
    """Keys that hold a list of names, or a mapping from names to values. An override of one
    name's value leaves the other names in place."""
    MAIN_KEY: ClassVar[str | None] = None
    """The key that a bare number stands for, if one may be written in place of the section. An
    override by a bare number sets that key, and leaves the others in place."""

    @classmethod
    def key_for(cls, written: Any) -> str | None:
        """Return the field that a key means, however it is written, or None if there is none."""
        if written in cls.model_fields:
            return str(written)
        if not isinstance(written, str):
            return None
        return _fields_by_folded_name(cls).get(standard_spelling(written))

    @classmethod
    def with_standard_keys(cls, written: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the mapping with each key replaced by the name of its field.

        An unknown key stays as it is, and so does a second spelling of the same field. Validation
        then reports it.
        """
        standard: dict[Any, Any] = {}
        for key, value in written.items():
            name = cls.key_for(key)
            if name is None:
                standard[key] = value
                continue
            # The exact name has the first claim to a field, and then the earliest other spelling.
            is_duplicate = key != name and (name in written or name in standard)
            if is_duplicate:
                standard[key] = value
            else:
                standard[name] = value
        return standard

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """Return the keys of `old` that must be dropped when `new` overrides it."""
        new_keys = new.keys() & cls.model_fields.keys()  # validation reports any unknown keys
        all_keys = new_keys | old.keys()
        fits_one_form = any(all_keys.issubset(form) for form in cls.FORMS)
        if cls.FORMS and not fits_one_form:
            # The override switches to another form, as from `{min, max, size}` to `{values}`.
            return set(old)
        outdated = set()
        for first, second in cls.ALTERNATIVES:
            if first in new_keys:
                outdated.add(second)
            if second in new_keys:
                outdated.add(first)
        return outdated

    @classmethod
    def with_defaults(cls, keys: dict[Any, Any]) -> dict[Any, Any]:
        """Return the keys, with any defaults added that depend on which other keys were given."""
        return keys

    @classmethod
    def expand_short_form(cls, written: Any) -> Any:
        """Return a short form, such as `0..40`, as the mapping that it stands for."""
        return written

    @property
    def formulas(self) -> Mapping[str, Any]:
        """What the user wrote, for the keys whose numbers were computed from formulas."""
        return {}

    def _updated_with(self, written: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the keys `written`, with this section's values for the keys that they omit."""
        new = self.with_standard_keys(written)
        old = {key: value for key, value in vars(self).items() if value is not None}
        outdated = self.outdated_by(old, new)
        return {key: value for key, value in old.items() if key not in outdated} | new

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, written: Any) -> Any:
        written = cls.expand_short_form(written)
        if not isinstance(written, Mapping):
            return written
        keys = cls.with_standard_keys(written)
        # A subsection may be given in part. `{size: 500}` keeps the default grid's `min` and `max`.
        for name, default in _default_subsections(cls).items():
            if isinstance(keys.get(name), Mapping):
                keys[name] = default._updated_with(keys[name])
        return cls.with_defaults(keys)
