"""Build dicts, lists and text from the events of PyYAML's parser, with the line of every key.

Scalars stay text, and each key's own type reads them later. That sidesteps YAML 1.1, in which
`1e-5` is text, `010` is 8 and `no` is false. As only the parser is used, no tag builds an object.

An *anchor* (`&name`) names a value, and an *alias* (`*name`) repeats it. A *path* is the keys that
lead to a value, with an empty string for each list on the way.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from mdpcli.errors import InputError, Mistake

# Far deeper than any real config. The limit stops a small file from exhausting the stack.
MAX_DEPTH = 30
# Far more than any real config has. The limit stops aliases of aliases from exhausting the memory.
MAX_VALUES = 2_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")
}
_NULLS = {"~", "null", "Null", "NULL"}
_NUMBER_WITH_COMMA = re.compile(r"[+\-−]?\d+,\d+([eE][+-]?\d+)?%?")

_Path = tuple[str, ...]


class MappingWithLines(dict[Any, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[Any, int] = {}


class _Anchor(NamedTuple):
    value: Any
    value_count: int  # Itself, and all the values within it.
    depth: int  # The levels of nesting within it.


def _line_of(event: Any) -> int:
    return int(event.start_mark.line) + 1


class DocumentBuilder:
    """A builder of the content of one YAML text. Call `build` once."""

    def __init__(self, text: str, file: str | None) -> None:
        self.mistakes: list[Mistake] = []  # Those that are not fatal, such as a repeated key.
        self.is_ascii = True  # Whether all keys and values are. Comments do not count.
        self._events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self._file = file
        self._anchors: dict[str, _Anchor] = {}
        self._value_count = 0  # With aliases expanded.
        self._deepest = 0  # The greatest depth reached within the value that is being built.

    def build(self) -> Any:
        """Return the content of the one document that is not empty, or None."""
        content = None
        for event in self._events:
            if not isinstance(event, yaml.NodeEvent):
                continue
            document = self._build_value(event, path=())
            if not document:
                continue
            if content is not None:
                raise self._error("a second document starts here; remove the `---`", event)
            content = document
        return content

    def _error(self, message: str, event: Any) -> InputError:
        return InputError(message, file=self._file, line=_line_of(event))

    def _note_mistake(self, message: str, path: _Path, event: Any) -> None:
        key = ".".join(part for part in path if part)
        self.mistakes.append(Mistake(message, key, self._file, _line_of(event)))

    def _count(self, value_count: int, depth: int, event: Any) -> None:
        """Add some values that reach down to `depth`, and enforce the limits."""
        self._value_count += value_count
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(f"nesting is more than {MAX_DEPTH} levels deep", event)
        if self._value_count > MAX_VALUES:
            raise self._error(f"aliases expand to more than {MAX_VALUES:,} values", event)

    def _build_value(self, event: Any, path: _Path) -> Any:
        """Return the value that starts with this event, and consume the rest of its events."""
        if isinstance(event, yaml.AliasEvent):
            return self._follow_alias(event, path)
        if event.tag and event.tag not in _PLAIN_TAGS:
            raise self._error(f"YAML tags are not read; remove `{event.tag}`", event)

        # An anchor must record the size and depth of its own value, for its aliases to be counted.
        # So measure this value apart from the rest, and fold its depth back in at the end.
        count_before = self._value_count
        deepest_before = self._deepest
        self._deepest = 0
        self._count(value_count=1, depth=len(path), event=event)

        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = self._build_scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._build_list(path)
        else:
            value = self._build_mapping(path, in_braces=bool(event.flow_style))

        if event.anchor:
            value_count = self._value_count - count_before
            self._anchors[event.anchor] = _Anchor(value, value_count, self._deepest - len(path))
        self._deepest = max(deepest_before, self._deepest)
        return value

    def _follow_alias(self, event: Any, path: _Path) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(f"`*{event.anchor}` needs a finished `&{event.anchor}` above", event)
        anchor = self._anchors[event.anchor]
        self._count(1 + anchor.value_count, len(path) + anchor.depth, event)
        return anchor.value

    def _build_scalar(self, event: Any) -> str | None:
        text: str = event.value
        if not text.isascii():
            self.is_ascii = False
        is_plain = not event.style  # That is, it has no quotes.
        return None if is_plain and text in _NULLS else text

    def _build_list(self, path: _Path) -> list[Any]:
        items = []
        item_path = (*path, "")
        for event in self._events:
            if isinstance(event, yaml.SequenceEndEvent):
                break
            items.append(self._build_value(event, item_path))
        return items

    def _build_mapping(self, path: _Path, in_braces: bool) -> MappingWithLines:
        mapping = MappingWithLines()
        merged: list[Any] = []  # The mappings that YAML's merge key, `<<`, adds to this one.
        for event in self._events:
            if isinstance(event, yaml.MappingEndEvent):
                break
            key = self._build_value(event, (*path, ""))
            if not isinstance(key, str):
                raise self._error("a key must be a plain name", event)
            value = self._build_value(next(self._events), (*path, key))

            is_bare_key_in_braces = in_braces and value == ""
            if is_bare_key_in_braces and self._report_split_value(mapping, key, path, event):
                continue
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif key in mapping:
                lines = f"{mapping.lines[key]} and {_line_of(event)}"
                self._note_mistake(f"given twice, on lines {lines}; keep one", (*path, key), event)
            else:
                mapping[key] = value
                mapping.lines[key] = _line_of(event)
        self._merge(mapping, merged, event)
        return mapping

    def _report_split_value(
        self, mapping: MappingWithLines, bare_key: str, path: _Path, event: Any
    ) -> bool:
        """Return whether a key with no value is really the end of the value before it.

        In `{beta: 0,95}`, YAML sees the value `0` and a key `95`. In such a case this method also
        adds to `mistakes`, and puts the whole number back in `mapping`.
        """
        previous_key = next(reversed(mapping), None)
        if not previous_key or not isinstance(mapping[previous_key], str):
            return False
        previous_value = mapping[previous_key]
        typed = f"{previous_value},{bare_key}"
        if _NUMBER_WITH_COMMA.fullmatch(typed):
            with_point = typed.replace(",", ".")
            mapping[previous_key] = with_point  # So that no second mistake follows from this one.
            message = (
                f"inside braces a comma ends a value, so `{typed}` is split in two; write "
                f"decimals with a point ({with_point}), and no commas between thousands"
            )
        elif "(" in previous_value:
            message = "inside braces a comma ends a value; put this formula in quotes"
        else:
            return False
        self._note_mistake(message, (*path, previous_key), event)
        return True

    def _merge(self, mapping: MappingWithLines, sources: list[Any], event: Any) -> None:
        """Add the keys of the sources that the mapping lacks. An earlier source wins."""
        for source in sources:
            if not isinstance(source, MappingWithLines):
                raise self._error("`<<` merges mappings only, as in `<<: *name`", event)
            for key, value in source.items():
                if key not in mapping:
                    mapping[key] = value
                    mapping.lines[key] = source.lines[key]
