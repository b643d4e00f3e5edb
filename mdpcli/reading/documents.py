"""Read a config in YAML or JSON to dicts, lists and text, and write one out as YAML.

This module cleans the text and explains its syntax errors. `yaml_events.py` builds the content,
in which every scalar is still text and every mapping is a `MappingWithLines`, which knows the
lines of its keys.
"""

import io
import marshal
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

from mdpcli.errors import InputError, Mistake
from mdpcli.reading.files import open_bytes
from mdpcli.reading.formats import FALLBACK_ENCODING, text_encoding
from mdpcli.reading.typed_paths import BACKSLASHES
from mdpcli.reading.yaml_events import DocumentBuilder
from mdpcli.reading.yaml_events import MappingWithLines as MappingWithLines

# YAML is slow to parse, so anything larger belongs in a file of its own.
MAX_CONFIG_BYTES = 4_000_000

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_LINE_WIDTH = 98

# Marshalled values are the keys of a cache, so equal values must give equal bytes. Later versions
# of marshal's format do not ensure that, because they record which objects are shared.
_MARSHAL_VERSION = 2

# What word processors, web pages and old editors leave in text without showing it.
_INVISIBLE_CHARACTERS = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)
_INDENT_OF_COMMENT_OR_BLANK = re.compile(r"^[ \t]+(?=#|$)", re.MULTILINE)
_INDENT_WITH_TAB = re.compile(r" *\t\s*[^\s#]")


@dataclass
class Document:
    """The content of a config, with what was noticed in reading it."""

    content: Any
    mistakes: list[Mistake] = field(default_factory=list)  # Not fatal, like a repeated key.
    warnings: list[str] = field(default_factory=list)


def _clean(text: str) -> str:
    """Return the text without the harmless oddities that YAML's parser would trip over."""
    text = re.sub(r"\r\n?", "\n", text).translate(_INVISIBLE_CHARACTERS)
    text = _INDENT_OF_COMMENT_OR_BLANK.sub("", text)
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs.
        text = text.replace("\t", " ")
    return text


def _explain_syntax_error(error: yaml.YAMLError, text: str, file: str | None) -> InputError:
    """Return an error that names the likely cause. PyYAML's marks count lines from 0."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return InputError("this is not a text file: it holds control characters", file=file)
    lines = text.split("\n")
    problem_line = error.problem_mark.line

    for index in (problem_line - 1, problem_line):
        if 0 <= index < len(lines) and _INDENT_WITH_TAB.match(lines[index]):
            message = "a tab is used for indentation, which YAML forbids; use spaces"
            return InputError(message, file=file, line=index + 1)

    start = error.context_mark  # Where the value began that could not be finished.
    if start and "quoted scalar" in str(error.context) and start.line < len(lines):
        scalar = lines[start.line][start.column :]
        if scalar.startswith('"') and "\\" in scalar:
            # This is probably a Windows path. `BACKSLASHES` is the advice on how to write one.
            return InputError(f"not valid YAML: {BACKSLASHES}", file=file, line=start.line + 1)

    problem = error.problem
    if start and start.line != problem_line:
        problem = f"{problem} (in what starts on line {start.line + 1})"
    remedy = "check the indentation, the brackets, and the space after each colon"
    return InputError(f"not valid YAML: {problem}; {remedy}", file=file, line=problem_line + 1)


def parse_document(text: str, file: str | None = None) -> tuple[Document, bool]:
    """Return the document in some text, and whether any key or value goes beyond ASCII."""
    text = _clean(text)
    builder = DocumentBuilder(text, file)
    try:
        content = builder.build()
    except yaml.YAMLError as error:
        raise _explain_syntax_error(error, text, file) from None
    except UnicodeError:
        raise InputError("the text is not valid Unicode", file=file) from None
    return Document(content, builder.mistakes), not builder.is_ascii


def read_document(path: Path) -> Document:
    """Return the document in a file of YAML or JSON, in any common encoding."""
    with open_bytes(path) as stream:
        content = stream.read(MAX_CONFIG_BYTES + 1)
    encoding = text_encoding(io.BytesIO(content), path, remedy="a config is YAML or JSON")
    if len(content) > MAX_CONFIG_BYTES:
        limit = f"a config may be at most {MAX_CONFIG_BYTES // 10**6} MB"
        raise InputError(f"{limit}; put large arrays in .npy or CSV files", file=str(path))

    # In UTF-8 and in the fallback, cp1252, a stray byte spoils one character only, and that may be
    # in a comment. So it is not worth refusing the file.
    on_error = "replace" if encoding in ("utf-8", FALLBACK_ENCODING) else "strict"
    try:
        text = content.decode(encoding, on_error)
    except UnicodeError:
        raise InputError(f"the {encoding} text is damaged; save it again", file=str(path)) from None

    document, goes_beyond_ascii = parse_document(text, str(path))
    if encoding == FALLBACK_ENCODING and goes_beyond_ascii:
        document.warnings.append(
            f"{path.name} is not Unicode, and was read as Western European (cp1252); "
            "save it as UTF-8 if any letter comes out wrong"
        )
    return document


@lru_cache(maxsize=256)  # The points of a sweep share most entries, and PyYAML is slow.
def _format_entry(key: str, marshalled_value: bytes) -> str:
    """Return one indented entry of a section. The value is marshalled so that it can be hashed."""
    value = marshal.loads(marshalled_value)
    # In this range Python writes a float with no exponent, and so just as YAML does.
    if type(value) is float and 1e-4 <= abs(value) < 1e15:
        return f"  {key}: {value}\n"
    # With a flow style of None, PyYAML puts the innermost lists and mappings on one line each.
    flow_style = None if isinstance(value, dict | list) else False
    text = yaml.dump(
        {key: value},
        Dumper=_DUMPER,
        default_flow_style=flow_style,
        sort_keys=False,
        allow_unicode=True,
        width=_LINE_WIDTH,
    )
    return indent(text, "  ")


def to_yaml(sections: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the YAML for a config's sections, whose values are plain numbers, text and lists."""
    pieces = []
    for name, entries in sections.items():
        pieces.append(f"{name}:\n")
        for key, value in entries.items():
            pieces.append(_format_entry(key, marshal.dumps(value, _MARSHAL_VERSION)))
    return "".join(pieces)
