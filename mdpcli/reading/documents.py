"""YAML and JSON, read to dicts, lists and text, with the line of every key.

Scalars stay text, and each key's own type reads them. That sidesteps YAML 1.1, in which `1e-5`
is text, `010` is 8 and `no` is false. Only parser events are used, so no tag builds an object.
"""

import io
import marshal
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

from mdpcli.errors import InputError, Mistake
from mdpcli.reading.files import FALLBACK_ENCODING, open_bytes
from mdpcli.reading.formats import text_encoding
from mdpcli.reading.typed_paths import BACKSLASHES

LARGEST_FILE = 4_000_000
DEEPEST_NESTING = 30
MOST_VALUES = 2_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")
}
_NULLS = {"~", "null", "Null", "NULL"}
_SPLIT_NUMBER = re.compile(r"[+\-−]?\d+,\d+([eE][+-]?\d+)?%?")
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


class Lined(dict[Any, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[Any, int] = {}


@dataclass
class Document:
    content: Any
    mistakes: list[Mistake] = field(default_factory=list)  # those that reading can go on past
    warnings: list[str] = field(default_factory=list)


class _Builder:
    def __init__(self, text: str, file: str | None) -> None:
        self.events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self.file = file
        self.mistakes: list[Mistake] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # the value, its size, its depth
        self.count = self.deepest = 0
        self.beyond_ascii = False

    def fail(self, message: str, event: Any) -> InputError:
        return InputError(message, file=self.file, line=event.start_mark.line + 1)

    def document(self) -> Any:
        content = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                found = self.node(event, ()) or None
                if content is not None and found is not None:
                    raise self.fail("a second document starts here; remove the `---`", event)
                content = found if content is None else content
        return content

    def node(self, event: Any, path: tuple[str, ...]) -> Any:
        before, deepest, self.deepest = self.count, self.deepest, len(path)
        self.count += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.fail(
                    f"`*{event.anchor}` needs a finished `&{event.anchor}` above", event
                )
            value, size, depth = self.anchors[event.anchor]
            self.count, self.deepest = self.count + size, len(path) + depth
        elif event.tag and event.tag not in _PLAIN_TAGS:
            raise self.fail(f"YAML tags are not read; remove `{event.tag}`", event)
        if self.deepest > DEEPEST_NESTING:
            raise self.fail(f"nesting is more than {DEEPEST_NESTING} levels deep", event)
        if self.count > MOST_VALUES:
            raise self.fail(f"aliases expand to more than {MOST_VALUES:,} values", event)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
            self.beyond_ascii |= not event.value.isascii()
        elif isinstance(event, yaml.SequenceStartEvent):
            value, inner = [], (*path, "")
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.node(item, inner))
        elif isinstance(event, yaml.MappingStartEvent):
            value = self.mapping(path, bool(event.flow_style))
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.count - before, self.deepest - len(path)
        self.deepest = max(deepest, self.deepest)
        return value

    def mapping(self, path: tuple[str, ...], in_braces: bool) -> Lined:
        found, inherited, last = Lined(), [], None
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key, line = self.node(event, (*path, "")), event.start_mark.line + 1
            if not isinstance(key, str):
                raise self.fail("a key must be a plain name", event)
            value, complaint, blamed = self.node(next(self.events), (*path, key)), None, key
            typed = f"{found[last]},{key}" if last and isinstance(found[last], str) else ""
            if in_braces and value == "" and last and _SPLIT_NUMBER.fullmatch(typed):
                found[last], blamed = typed.replace(",", "."), last
                complaint = (
                    f"inside braces a comma ends a value, so `{typed}` is split in two; write "
                    f"decimals with a point ({found[last]}), and no commas between thousands"
                )
            elif in_braces and value == "" and "(" in typed.rpartition(",")[0]:
                blamed = last or key
                complaint = "inside braces a comma ends a value; put this formula in quotes"
            elif key == "<<":
                inherited += value if isinstance(value, list) else [value]
            elif key in found:
                complaint = f"given twice, on lines {found.lines[key]} and {line}; keep one"
            else:
                found[key], found.lines[key], last = value, line, key
            if complaint:
                name = ".".join(part for part in (*path, blamed) if part)
                self.mistakes.append(Mistake(complaint, name, self.file, line))
        for source in inherited:
            if not isinstance(source, Lined):
                raise self.fail("`<<` merges mappings only, as in `<<: *name`", event)
            for key in (key for key in source if key not in found):
                found[key], found.lines[key] = source[key], source.lines[key]
        return found


def _syntax_error(error: yaml.YAMLError, text: str, file: str | None) -> InputError:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return InputError("this is not a text file: it holds control characters", file=file)
    lines = text.split("\n")
    for number in range(max(0, mark.line - 1), min(mark.line + 1, len(lines))):
        if re.match(r" *\t\s*[^\s#]", lines[number]):
            message = "a tab is used for indentation, which YAML forbids; use spaces"
            return InputError(message, file=file, line=number + 1)
    start, problem = getattr(error, "context_mark", None), getattr(error, "problem", "")
    if start and "quoted scalar" in str(getattr(error, "context", "")):
        scalar = "".join(lines[start.line : start.line + 1])[start.column :]
        if scalar.startswith('"') and "\\" in scalar:
            return InputError(f"not valid YAML: {BACKSLASHES}", None, file, start.line + 1)
    begun = (
        f" (in what starts on line {start.line + 1})" if start and start.line != mark.line else ""
    )
    remedy = "check the indentation, the brackets, and the space after each colon"
    return InputError(f"not valid YAML: {problem}{begun}; {remedy}", None, file, mark.line + 1)


def parse_document(text: str, file: str | None = None) -> tuple[Document, bool]:
    """The document, and whether any key or value goes beyond ASCII."""
    text = re.sub(r"\r\n?", "\n", text).translate(_SPACES)
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs
        text = text.replace("\t", " ")
    builder = _Builder(text, file)
    try:
        return Document(builder.document(), builder.mistakes), builder.beyond_ascii
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, file) from None
    except UnicodeError:
        raise InputError("the text is not valid Unicode", file=file) from None


def read_document(path: Path) -> Document:
    with open_bytes(path) as stream:
        data = stream.read(LARGEST_FILE + 1)
    encoding = text_encoding(io.BytesIO(data), path, "a config is YAML or JSON")
    if len(data) > LARGEST_FILE:
        limit = f"a config may be at most {LARGEST_FILE // 10**6} MB"
        raise InputError(f"{limit}; put large arrays in .npy or CSV files", file=str(path))
    guessed = encoding == FALLBACK_ENCODING
    try:
        text = data.decode(encoding, "replace" if guessed or encoding == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(f"the {encoding} text is damaged; save it again", file=str(path)) from None
    document, beyond_ascii = parse_document(text, str(path))
    if guessed and beyond_ascii:
        document.warnings.append(
            f"{path.name} is not Unicode, and was read as Western European (cp1252); "
            "save it as UTF-8 if any letter comes out wrong"
        )
    return document


@lru_cache(maxsize=256)  # the points of a sweep share most entries, and PyYAML is slow
def _entry(key: str, packed: bytes) -> str:
    value = marshal.loads(packed)
    if type(value) is float and 1e-4 <= abs(value) < 1e15:  # here YAML's form is Python's
        return f"  {key}: {value}\n"
    style = None if isinstance(value, dict | list) else False  # None puts innermost parts on a line
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 98}
    return indent(
        yaml.dump({key: value}, Dumper=_DUMPER, default_flow_style=style, **options), "  "
    )


def to_yaml(sections: Mapping[str, Mapping[str, Any]]) -> str:
    parts = []
    for name, entries in sections.items():
        parts.append(f"{name}:\n")
        parts += [_entry(key, marshal.dumps(value, 2)) for key, value in entries.items()]
    return "".join(parts)
