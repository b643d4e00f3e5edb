"""Results as HTML that needs no network and runs nothing: a whole page, or a notebook's cell."""

import base64
import html
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import Labels, relabelled

MEDIA = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
_WIDEST_IN_A_COLUMN = 8.5  # inches
_MOST_WARNINGS = 50

# All under `.mdp`, in the reader's own colours: a notebook's page is not ours, and may be dark.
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
_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Image(NamedTuple):
    file: str  # its name, whose ending is one of `MEDIA`
    content: bytes
    title: str = ""


def _escaped(text: object) -> str:
    """Dollar signs too are set apart, since notebooks typeset what stands between two of them."""
    return html.escape(_printable(text)).replace("$", "<span>$</span>")


def _printable(text: object) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]", " ", str(text))


def _paragraphs(texts: Iterable[object], kind: str = "") -> str:
    opening = f'<p class="{kind}">' if kind else "<p>"
    return "".join(f"{opening}{_escaped(text)}</p>" for text in texts if text)


def _table(table: Mapping[str, Any]) -> str:
    def cell(text: object) -> str:
        return ('<td class="prose">' if len(str(text)) > 40 else "<td>") + f"{_escaped(text)}</td>"

    head = "".join(f'<th scope="col">{_escaped(text)}</th>' for text in table["headings"])
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>\n" for row in table["rows"])
    return (
        f'{_paragraphs([table.get("title")], "caption")}<div class="scroll"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _inches(content: bytes) -> float:
    """The width of a PNG or an SVG, as matplotlib writes them."""
    if (
        content.startswith(b"\x89PNG")
        and 0 < (at := content.find(b"pHYs", 0, 400)) < len(content) - 8
    ):
        (pixels,), (per_metre,) = (struct.unpack_from(">I", content, k) for k in (16, at + 4))
        return float(pixels / max(1, per_metre) / 0.0254)
    points = re.search(rb'<svg[^>]* width="(\d+)', content[:1000])
    return int(points[1]) / 72 if points else 0.0


def _figure(image: Image) -> str:
    stem, _, kind = image.file.rpartition(".")
    source = f"data:{MEDIA[kind]};base64,{base64.b64encode(image.content).decode()}"
    if kind == "pdf":  # no browser shows one as an image
        name = html.escape(_printable(image.file))
        return f'<p><a download="{name}" href="{source}">{name}</a></p>'
    width, text = (
        _inches(image.content),
        html.escape(_printable(image.title or stem.replace("_", " "))),
    )
    limit = f' style="max-width: {5.2 * width:.0f}rem"' if width else ""
    return (
        f'<figure class="scroll{" wide" * (width > _WIDEST_IN_A_COLUMN)}">'
        f'<img alt="{text}"{limit} src="{source}"></figure>'
    )


def _section(told: Mapping[str, Any], images: Sequence[Image]) -> str:
    parts, warnings = [_paragraphs([told.get("about")], "about")], list(told.get("warnings") or ())
    if answer := _paragraphs(told.get("answer") or ()):
        parts.append(f'<div class="answer">{answer}</div>')
    if told.get("converged", True):
        parts.append(_paragraphs([told.get("verdict")]))
    else:
        verdict = told.get("verdict") or ""
        verdict = verdict if verdict.startswith("Not converged") else f"Not converged. {verdict}"
        parts.append(_paragraphs([verdict], "warning failed"))
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS:,} more"]
    parts.append(_paragraphs((f"Warning: {text}" for text in warnings), "warning"))
    parts += map(_table, told.get("tables") or ())
    parts.append(_paragraphs(told.get("notes") or (), "note"))
    if images:
        parts.append(f'<div class="figures">{"".join(map(_figure, images))}</div>')
    if isinstance(config := told.get("config"), str):
        parts.append(f"<details><summary>Config</summary><pre>{_escaped(config)}</pre></details>")
    return "\n".join(filter(None, parts))


def draw_images(charts: Iterable[Chart], labels: Labels | None) -> tuple[list[Image], list[str]]:
    """Draw charts for the screen. Return the images, and any warning about their fonts."""
    from mdpcli.reporting.drawing import SCREEN_DPI, font_warnings, render

    charts = [relabelled(chart, labels or {}) for chart in charts]
    images = [
        Image(f"{chart.name}.png", render(chart, "png", SCREEN_DPI), chart.title)
        for chart in charts
    ]
    return images, font_warnings(charts)


def cell_html(
    told: Mapping[str, Any], charts: Iterable[Chart] = (), labels: Labels | None = None
) -> str:
    """For `_repr_html_`. `told` has any of the keys that `results.telling` lists."""
    images, warnings = draw_images(charts, labels)
    told = {**told, "warnings": [*told.get("warnings", ()), *warnings]}
    return f'<style>{_STYLE}</style><div class="mdp">{_section(told, images)}</div>'


def page_html(
    title: str,
    sections: Sequence[tuple[str, Mapping[str, Any], Sequence[Image]]],
    configs: Sequence[tuple[str, str]],
    footer: str,
) -> str:
    """Each section has a heading, what is told, and figures. The configs come last, unfolded."""
    parts = [(heading, _section(told, images)) for heading, told, images in sections]
    parts += [(heading, f"<pre>{_escaped(text)}</pre>") for heading, text in configs]
    links = "".join(f'<a href="#s{k}">{_escaped(name)}</a>' for k, (name, _) in enumerate(parts))
    body = "\n".join(
        f'<section id="s{k}"><h2>{_escaped(name)}</h2>\n{content}</section>'
        for k, (name, content) in enumerate(parts)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_FROM_OUTSIDE}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(_printable(title))}</title><style>{_PAGE_STYLE}{_STYLE}</style></head>\n"
        f'<body><main class="mdp"><h1>{_escaped(title)}</h1><nav>{links}</nav>\n{body}\n'
        f"{_paragraphs([footer], 'note')}</main></body></html>\n"
    )
