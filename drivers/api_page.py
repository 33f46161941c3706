"""Write docs/api.md from the docstrings of the public names. `make docs` runs this.

A class's public methods are those that its docstring lists under Methods.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psimpi

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"

_OPENING = """\
# The Python library

<!-- `make docs` writes this page from the docstrings. Edit those, and not this file. -->

The names on this page are public, and so are the four of [`psimpi.jax`](derivatives.md#jax). All
other submodules, attributes and methods are internal, and may change. *Collective* means that every
rank must make the call. There are guides to [a function](function.md), [an action](action.md),
[an inverse problem](problems.md), [sensors](sensors.md), [derivatives](derivatives.md) and
[a cluster](cluster.md)."""

_LIST_SECTIONS = {"Parameters", "Returns", "Raises", "Warns", "Attributes"}


def page() -> str:
    """Return the text of the page."""
    named = public_names()
    index = ["| Name | What it is |", "|---|---|"]
    index += [f"| [`{name}`](#{_anchor(name)}) | {_summary(x)} |" for name, x in named.items()]
    entries = [block for name, x in named.items() for block in _entry(name, x, "##")]
    return "\n\n".join([_OPENING, "\n".join(index), *entries]) + "\n"


def public_names() -> dict[str, Any]:
    """Return what each name stands for: functions, problems, classes, and then exceptions."""
    named = {name: getattr(psimpi, name) for name in psimpi.__all__}
    named |= {f"problems.{x}": getattr(psimpi.problems, x) for x in psimpi.problems.__all__}

    def place(name: str) -> tuple[bool, bool, bool, str]:
        return _is_exception(named[name]), name[0].isupper(), name.startswith("problems"), name

    return {name: named[name] for name in sorted(named, key=place)}


def _entry(name: str, value: Any, level: str) -> Iterator[str]:
    """Yield the paragraphs for one name, and then those for its methods."""
    sections = _sections(value)
    methods = re.findall(r"\w+", sections.pop("Methods", ""))
    yield f"{level} {name}"
    if _is_exception(value):
        base = next(kind for kind in value.__bases__ if kind.__module__ == "builtins")
        yield f"A subclass of `{base.__name__}`."
    elif inspect.isroutine(value) or "Parameters" in sections:  # other classes are made for you
        yield f"```\n{name}({_parameters(value)})\n```"
    yield _markdown(sections.pop(""))
    for title, body in sections.items():
        yield f"**{title}**"
        if title == "Examples":
            yield f"```pycon\n{body}\n```"
        else:
            yield _markdown(_bullets(body) if title in _LIST_SECTIONS else body)
    for method in methods:
        yield from _entry(f"{name}.{method}", getattr(value, method), level + "#")


def _sections(value: Any) -> dict[str, str]:
    """Split a NumPy-style docstring by its titles. The opening text has the title ''."""
    text = inspect.cleandoc(value.__doc__)
    parts = ["", *re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)]
    return {title: body.strip() for title, body in zip(parts[::2], parts[1::2], strict=True)}


def _parameters(value: Any) -> str:
    """Spell a signature without annotations, whose text depends on Python's version."""
    words: list[str] = []
    for name, parameter in inspect.signature(value).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = parameter.default
        if default is not parameter.empty:
            spelt = default.__name__ if isinstance(default, type) else repr(default)
            words.append(f"{name}={spelt}".replace("'", '"'))
        elif name != "self":
            words.append(name)
    return ", ".join(words)


def _bullets(body: str) -> str:
    """Turn each `names : type` and its indented description into an item of a list."""
    items = []
    for item in re.split(r"\n(?=\S)", body):
        head, _, description = item.partition("\n")
        names, _, kind = head.partition(" : ")
        label = ", ".join(f"`{name}`" for name in names.split(", "))
        label += f" ({kind})" if kind else ""
        description = textwrap.dedent(description).replace("\n", "\n  ")
        items.append(f"- {label}: {description}" if description else f"- {label}")
    return "\n".join(items)


def _markdown(text: str) -> str:
    """Rewrite reStructuredText's literals and citations, and link to pages of the manual."""
    text = re.sub(r"(?:\.\. )?(\[\d+\])_?", r"\1", text.replace("``", "`"))
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)


def _summary(value: Any) -> str:
    first_line = _sections(value)[""].partition("\n")[0]
    return first_line.partition(". ")[0].removesuffix(".")


def _anchor(name: str) -> str:
    return name.lower().replace(".", "")


def _is_exception(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Exception)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
