"""Writes results as HTML that needs no network and runs nothing: a page, or a notebook's cell."""

import base64
import html
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import Labels, label_chart
from mdpcli.reporting.summaries import ReportSection, Table

MEDIA_TYPES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}

# The next four are rules of thumb for the layout.
_MAX_INCHES_IN_COLUMN = 8.5  # a wider figure takes the whole width of the page
_REM_PER_INCH = 5.2  # a figure's greatest width on the page, in CSS rem for each of its inches
_MAX_UNWRAPPED_CHARACTERS = 40  # a longer cell of a table is prose, and may wrap
_MAX_WARNINGS = 50  # in one section; any more are only counted

_METRES_PER_INCH = 0.0254
_POINTS_PER_INCH = 72
_HEADER_BYTES = 1000  # matplotlib states an image's size within this many bytes of its start
_PNG_WIDTH_OFFSET = 16  # the byte at which a PNG file states its width in pixels
# Control characters, other than tab and newline, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")

# A notebook's page is not ours, and may be dark. So every rule is under `.mdp`, and text keeps the
# reader's own colours.
_STYLE = """
.mdp {line-height: 1.5; overflow-wrap: anywhere; max-width: 66rem}
.mdp p {margin: .3em 0}
.mdp .about, .mdp .note {opacity: .72}
.mdp .note {font-size: .9em}
.mdp .answer, .mdp .warning {margin: .8em 0; padding: .4em .9em; border-left: 4px solid}
.mdp .answer {border-color: #0072b2; background: #0072b214}
.mdp .warning {border-color: #e69f00; background: #e69f001f}
.mdp .failed {border-color: #d55e00; background: #d55e001f; font-weight: 600}
.mdp .scroll {overflow-x: auto}
.mdp .caption {font-weight: 600; margin-top: 1em}
.mdp table {border-collapse: collapse; margin: .2em 0 1em; font-variant-numeric: tabular-nums}
.mdp th, .mdp td {padding: .25em .7em; text-align: right; overflow-wrap: normal}
.mdp td {border-top: 1px solid #8884; white-space: nowrap}
.mdp td.prose {white-space: normal; min-width: 18em; text-align: left}
.mdp th:first-child, .mdp td:first-child {text-align: left; padding-left: 0}
.mdp .figures {display: grid; gap: 1.2em; margin: 1em 0; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr))}
.mdp figure {margin: 0; break-inside: avoid}
.mdp figure.wide {grid-column: 1 / -1}
.mdp img {display: block; width: 100%; height: auto; background: white}
.mdp .wide img {min-width: 36rem}
.mdp pre {padding: .8em; background: #8881; white-space: pre-wrap; font-size: .85em}
.mdp summary {cursor: pointer; font-weight: 600}
@media print {.mdp .scroll {overflow: visible} .mdp .wide img {min-width: 0}
  .mdp .figures {grid-template-columns: 1fr 1fr} .mdp td {white-space: normal}}
"""
_PAGE_STYLE = """
body {font-family: system-ui, sans-serif; color: #1b1b1b; background: white; margin: 0}
main {margin: 0 auto; padding: 1rem 1.1rem 3rem}
h2 {margin: 1.6em 0 .4em; border-bottom: 1px solid #8886; break-after: avoid}
nav a {margin-right: 1em; color: #0072b2; display: inline-block}
"""
# Tells the browser to fetch nothing and to run nothing.
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Image(NamedTuple):
    """A figure that has been drawn."""

    file: str  # its name, whose extension is a key of `MEDIA_TYPES`
    content: bytes
    title: str = ""


class PageSection(NamedTuple):
    """One result on the page."""

    heading: str
    text: ReportSection
    images: Sequence[Image]


def draw_images(charts: Iterable[Chart], labels: Labels | None) -> tuple[list[Image], list[str]]:
    """Draw charts for the screen. Return the images, and any warning about their fonts."""
    from mdpcli.reporting.drawing import SCREEN_DPI, font_warnings, render

    charts = [label_chart(chart, labels or {}) for chart in charts]
    images = [
        Image(f"{chart.name}.png", render(chart, "png", SCREEN_DPI), chart.title)
        for chart in charts
    ]
    return images, font_warnings(charts)


def cell_html(
    section: Mapping[str, Any], charts: Iterable[Chart] = (), labels: Labels | None = None
) -> str:
    """Return a result as a notebook shows it. Only the keys of a `ReportSection` are used."""
    images, font_warnings = draw_images(charts, labels)
    text = cast(ReportSection, dict(section))
    text["warnings"] = [*text.get("warnings", ()), *font_warnings]
    return f'<style>{_STYLE}</style><div class="mdp">{_section_html(text, images)}</div>'


def page_html(
    title: str, sections: Sequence[PageSection], configs: Sequence[tuple[str, str]], footer: str
) -> str:
    """Return a whole page. `configs` holds (heading, YAML text) pairs, which are shown last."""
    blocks = [(heading, _section_html(text, images)) for heading, text, images in sections]
    blocks += [(heading, f"<pre>{_escape(config)}</pre>") for heading, config in configs]
    links = ""
    body = ""
    for number, (heading, content) in enumerate(blocks):
        links += f'<a href="#s{number}">{_escape(heading)}</a>'
        body += f'<section id="s{number}"><h2>{_escape(heading)}</h2>\n{content}</section>\n'
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_escape_plainly(title)}</title><style>{_PAGE_STYLE}{_STYLE}</style></head>\n"
        f'<body><main class="mdp"><h1>{_escape(title)}</h1><nav>{links}</nav>\n{body}'
        f"{_paragraphs([footer], css_class='note')}</main></body></html>\n"
    )


def _section_html(section: ReportSection, images: Sequence[Image]) -> str:
    """Return the HTML of one result, without a heading."""
    parts = [_paragraphs([section.get("about")], css_class="about")]
    answer = _paragraphs(section.get("answer") or ())
    if answer:
        parts.append(f'<div class="answer">{answer}</div>')
    parts.append(_verdict_html(section))
    parts.append(_warnings_html(section.get("warnings") or ()))
    parts += [_table_html(table) for table in section.get("tables") or ()]
    parts.append(_paragraphs(section.get("notes") or (), css_class="note"))
    if images:
        figures = "".join(_image_html(image) for image in images)
        parts.append(f'<div class="figures">{figures}</div>')
    config = section.get("config")
    if isinstance(config, str):
        parts.append(f"<details><summary>Config</summary><pre>{_escape(config)}</pre></details>")
    return "\n".join(part for part in parts if part)


def _verdict_html(section: ReportSection) -> str:
    """Return the sentence on the result's accuracy, made to stand out if it did not converge."""
    verdict = section.get("verdict") or ""
    if section.get("converged", True):
        return _paragraphs([verdict])
    if not verdict.startswith("Not converged"):
        verdict = f"Not converged. {verdict}"
    return _paragraphs([verdict], css_class="warning failed")


def _warnings_html(warnings: Sequence[str]) -> str:
    shown = list(warnings[:_MAX_WARNINGS])
    if len(warnings) > _MAX_WARNINGS:
        shown.append(f"and {len(warnings) - _MAX_WARNINGS:,} more")
    return _paragraphs([f"Warning: {warning}" for warning in shown], css_class="warning")


def _table_html(table: Table) -> str:
    caption = _paragraphs([table.get("title")], css_class="caption")
    head = "".join(f'<th scope="col">{_escape(heading)}</th>' for heading in table["headings"])
    body = "".join(_row_html(row) for row in table["rows"])
    return (
        f'{caption}<div class="scroll"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _row_html(row: Sequence[object]) -> str:
    cells = ""
    for cell in row:
        is_prose = len(str(cell)) > _MAX_UNWRAPPED_CHARACTERS
        opening = '<td class="prose">' if is_prose else "<td>"
        cells += f"{opening}{_escape(cell)}</td>"
    return f"<tr>{cells}</tr>\n"


def _image_html(image: Image) -> str:
    """Return an element that holds the image's content, so that the page needs no other file."""
    stem, _, extension = image.file.rpartition(".")
    encoded_content = base64.b64encode(image.content).decode()
    source = f"data:{MEDIA_TYPES[extension]};base64,{encoded_content}"
    if extension == "pdf":  # a PDF cannot go in an <img>, so offer it as a download
        name = _escape_plainly(image.file)
        return f'<p><a download="{name}" href="{source}">{name}</a></p>'
    description = _escape_plainly(image.title or stem.replace("_", " "))
    inches = _width_in_inches(image.content)
    css_class = "scroll wide" if inches > _MAX_INCHES_IN_COLUMN else "scroll"
    style = f' style="max-width: {_REM_PER_INCH * inches:.0f}rem"' if inches else ""
    return f'<figure class="{css_class}"><img alt="{description}"{style} src="{source}"></figure>'


def _width_in_inches(content: bytes) -> float:
    """Return the width of a PNG or an SVG as matplotlib writes them, or 0 if it is not stated."""
    header = content[:_HEADER_BYTES]
    if header.startswith(b"\x89PNG"):
        # The chunk `pHYs` starts with the pixels per metre, as a big-endian 32-bit integer (">I").
        _, _, resolution_chunk = header.partition(b"pHYs")
        if len(resolution_chunk) < 4:
            return 0.0
        (pixels_per_metre,) = struct.unpack_from(">I", resolution_chunk)
        (pixels,) = struct.unpack_from(">I", header, _PNG_WIDTH_OFFSET)
        return float(pixels / max(1, pixels_per_metre) / _METRES_PER_INCH)
    svg_width = re.search(rb'<svg[^>]* width="(?P<points>\d+)', header)
    return int(svg_width["points"]) / _POINTS_PER_INCH if svg_width else 0.0


def _paragraphs(texts: Iterable[object], css_class: str = "") -> str:
    """Return a paragraph for each text that is not empty."""
    opening = f'<p class="{css_class}">' if css_class else "<p>"
    return "".join(f"{opening}{_escape(text)}</p>" for text in texts if text)


def _escape(text: object) -> str:
    """Escape text for HTML, and put each dollar sign in a <span> of its own.

    A notebook would otherwise typeset the text between two dollar signs as mathematics.
    """
    return _escape_plainly(text).replace("$", "<span>$</span>")


def _escape_plainly(text: object) -> str:
    """Escape text for a place that cannot hold tags, such as an attribute."""
    return html.escape(_UNPRINTABLE.sub(" ", str(text)))
