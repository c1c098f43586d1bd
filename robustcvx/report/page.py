"""Self-contained HTML pages, built from parts that escape whatever they are given.

A plain `str` is always shown as text. Only `Markup`, which these functions return, is taken as
HTML. For a part of your own, ``Markup("<b>{}</b>").format(name)`` escapes `name`.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from markupsafe import Markup

from robustcvx.report.text import printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin-bottom: .5rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d5dae1 }
.scroll { overflow: auto; width: fit-content; max-width: 100%; max-height: 38rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #eef1f5 }
td { border-bottom: 1px solid #eef1f5 }
.left { text-align: left }
tr.marked td { background: #fdebe3 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.2rem }
dt, figcaption, .quiet { color: #566070 }
dd { margin: 0 }
figure { margin: 1rem 0 }
img, svg { max-width: 100%; height: auto }
.good, .alert { padding: .5rem .8rem; border-left: 4px solid }
.good { border-color: #00875f; background: #e9f6f1 }
.alert { border-color: #d55e00; background: #fdebe3 }
@media print { .scroll { max-height: none; overflow: visible } figure { break-inside: avoid } }
"""
# The policy is a second line of defence: the page can run no script and fetch nothing.
_PAGE = Markup("""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
""")


def page(title: str, *parts: object, style: str = "") -> str:
    """A whole page. `style` is more CSS, and must not hold users' text.

    >>> "<h1>a &lt;b&gt;</h1>" in page("a <b>", paragraph("Text"))
    True
    """
    body = Markup("\n").join(parts)  # type: ignore[arg-type]
    return str(_PAGE.format(title=_shown(title), style=Markup(_STYLE + style), body=body))


def section(title: str, *parts: object) -> Markup:
    """A heading and what belongs under it."""
    body = Markup("\n").join(parts)  # type: ignore[arg-type]
    return Markup("<section>\n<h2>{}</h2>\n{}\n</section>").format(_shown(title), body)


def paragraph(text: object, *, tone: str = "") -> Markup:
    """A paragraph, whose `tone` may be ``good``, ``alert`` or ``quiet``."""
    return Markup('<p class="{}">{}</p>').format(tone, _shown(text))


def facts(items: Mapping[str, object]) -> Markup:
    """Names with their values, in two columns."""
    pair = Markup("<dt>{}</dt><dd>{}</dd>")
    pairs = (pair.format(_shown(name), _shown(value)) for name, value in items.items())
    return Markup("<dl>\n{}\n</dl>").format(Markup("\n").join(pairs))


def table(
    header: Sequence[object],
    rows: Iterable[Sequence[object]],
    *,
    left: Collection[int] = (0,),
    marked: Collection[int] = (),
) -> Markup:
    """A table that scrolls under its header.

    Columns are right-aligned but for those in `left`. The rows in `marked` are tinted.
    """

    def cells(values: Sequence[object], tag: str) -> Markup:
        plain, flush = Markup(f"<{tag}>{{}}</{tag}>"), Markup(f'<{tag} class="left">{{}}</{tag}>')
        return Markup().join(
            (flush if j in left else plain).format(_shown(value)) for j, value in enumerate(values)
        )

    plain, tinted = Markup("<tr>{}</tr>"), Markup('<tr class="marked">{}</tr>')
    tints = set(marked)
    body = Markup("\n").join(
        (tinted if i in tints else plain).format(cells(row, "td")) for i, row in enumerate(rows)
    )
    return Markup(
        '<div class="scroll"><table>\n<thead><tr>{}</tr></thead>\n<tbody>\n{}\n</tbody>\n'
        "</table></div>"
    ).format(cells(header, "th"), body)


def picture(figure: Any, caption: str, *, vector: bool = False) -> Markup:
    """A matplotlib figure held inside the page, as PNG or, if `vector`, as SVG."""
    image = io.BytesIO()
    figure.savefig(image, format="svg" if vector else "png", dpi=150)
    kind = "svg+xml" if vector else "png"
    return Markup(
        '<figure><img src="data:image/{kind};base64,{data}" alt="{caption}" width="{width}">'
        "<figcaption>{caption}</figcaption></figure>"
    ).format(
        kind=kind,
        data=base64.b64encode(image.getvalue()).decode(),
        caption=_shown(caption),
        width=round(100 * figure.get_figwidth()),
    )


def _shown(value: object) -> str:
    return value if isinstance(value, Markup) else printable(str(value))
