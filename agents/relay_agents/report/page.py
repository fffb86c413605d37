"""The parts of a web page that needs no other file. All text is escaped."""

import base64
from collections.abc import Iterable
from html import escape
from importlib import resources


def document(title: str, parts: Iterable[str]) -> str:
    css = (resources.files("relay_agents.report") / "page.css").read_text(encoding="utf-8")
    body = "\n".join(parts)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>
{css}</style>
</head>
<body><main>
{body}
</main></body>
</html>
"""


def tag(name: str, text: str, css_class: str = "") -> str:
    opening = f'{name} class="{css_class}"' if css_class else name
    return f"<{opening}>{escape(text)}</{name}>"


def folded(summary: str, content: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}>{tag('summary', summary)}{content}</details>"


def image(png: bytes, description: str, css_class: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    picture = f'<img class="{css_class}" alt="{escape(description)}" src="{source}">'
    return f'<div class="scroll">{picture}</div>'


def listed(notes: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', note) for note in notes)}</ul>"


def opening(title: str, about: str, failures: Iterable[str]) -> list[str]:
    return [tag("h1", title), tag("p", about), *(tag("p", line, "failure") for line in failures)]
