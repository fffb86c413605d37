"""The reference, from the docstrings. The Markdown pages hold no Sphinx syntax, so this adds it."""

import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

PACKAGES = ["relay_gym", "relay_baselines", "relay_baselines.theory", "relay_agents"]
#: Members that serve only our own code.
INTERNAL = """actions acts_natively_in bounded causes_in_words check_shape chooser cost figure
figure_ci first_slots formula_in keeps level read sampling_error shortcut shown_in stored summed_up
swept_at"""
INTERNAL_BY_CLASS = {"Limit": "excess", "Baseline": "check_fits", "NotExact": "because"}


def public_objects() -> Iterator[tuple[str, str, Any]]:
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                yield package, name, found


def member_entries(name: str, kind: type) -> Iterator[str]:
    """For the methods and properties that we wrote and documented, inherited ones too."""
    internal = f"{INTERNAL} {INTERNAL_BY_CLASS.get(name, '')}".split()
    ours = (each for each in reversed(kind.__mro__) if each.__module__.startswith("relay_"))
    for key in dict.fromkeys(key for each in ours for key in vars(each)):
        member = getattr(kind, key, None)
        is_property = isinstance(member, property | functools.cached_property)
        is_shown = not key.startswith("_") and key not in internal and member.__doc__
        if is_shown and (is_property or inspect.isfunction(member) or inspect.ismethod(member)):
            yield f"   .. auto{'property' if is_property else 'method'}:: {key}"


def write_page(app: Sphinx, name: str, text: str) -> None:
    """Into docs/generated, which git ignores."""
    file = Path(app.srcdir, "generated", name)
    file.parent.mkdir(exist_ok=True)
    file.write_text(text, "utf-8")


def _write_reference(app: Sphinx) -> None:
    pages = {name: [f"{name}\n{'=' * len(name)}"] for name in PACKAGES}
    for package, name, found in public_objects():
        if inspect.isclass(found):
            pages[package] += [f".. autoclass:: {package}.{name}", *member_entries(name, found)]
        else:
            pages[package].append(f".. autofunction:: {package}.{name}")
    pages["relay_baselines.theory"].insert(1, ".. automodule:: relay_baselines.theory")
    for package, parts in pages.items():
        write_page(app, f"{package}.rst", "\n\n".join(parts))
    commands = ".. click:: relay_agents.cli:cli\n   :prog: relay-gym\n   :nested: full"
    write_page(app, "commands.rst", f"Commands\n========\n\n{commands}")


def _complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Lists of pages become the navigation, and a link to a name's file leads to its entry."""
    known = {name: f"{package}.{name}" for package, name, _ in public_objects()}

    def link(found: re.Match[str]) -> str:
        return f"{{py:obj}}`~{known[found[1]]}`" if found[1] in known else found[0]

    def navigation(found: re.Match[str]) -> str:
        pages = "\n".join(re.findall(r"\((.*)\.md\)", found[2]))
        return f"```{{toctree}}\n:caption: {found[1]}\n:maxdepth: 1\n{pages}\n```\n"

    source[0] = re.sub(r"\[`(\w+)`\]\([^)]*\.py\)", link, source[0])
    if page == "index":
        source[0] = re.sub(r"## (.*)\n\n((?:- .*\n)+)", navigation, source[0])
    if page == "reference":
        pages = "\n".join(f"generated/{x}" for x in ("environments", *PACKAGES, "commands"))
        source[0] += f"\n```{{toctree}}\n:maxdepth: 1\n{pages}\n```\n"


def _as_rst(app: Sphinx, what: str, name: str, found: Any, _: Any, lines: list[str]) -> None:
    """Docstrings have the headings of Markdown, and may have a letter right after a backtick."""
    for at, line in enumerate(lines):
        lines[at] = re.sub(r"(`[^` ]+`)(?=\w)", r"\1\\ ", re.sub("^## ", ".. rubric:: ", line))


def _require_arguments(app: Sphinx, what: str, name: str, found: Any, *_: Any) -> None:
    """A function must document each of its arguments."""
    if what in ("function", "method"):
        section = (inspect.getdoc(found) or "").partition("Args:")[2]
        named = ", ".join(re.findall(r"^    ([\w, *]+):", section, re.MULTILINE)).split(", ")
        for argument in inspect.signature(found).parameters.keys() - {"self", *named}:
            logging.getLogger(__name__).warning("%s does not document %s", name, argument)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _complete_page)
    app.connect("autodoc-process-docstring", _as_rst)
    app.connect("autodoc-process-docstring", _require_arguments)
