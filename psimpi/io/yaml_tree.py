"""YAML 1.2 as dicts, lists and text, within limits on size, nesting and aliases.

Scalars stay text, because only the schema knows whether 2024 is a number or a directory.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from psimpi.errors import InputError
from psimpi.io.encoding import detect_encoding

MAX_BYTES = 1_000_000
# A full config is four levels deep and has about sixty nodes.
MAX_DEPTH = 16
MAX_NODES = 2000

_NULLS = ("", "~", "null", "Null", "NULL")
_TEXT_TAGS = {"!", "tag:yaml.org,2002:str"}
_CORE_TAGS = _TEXT_TAGS | {
    f"tag:yaml.org,2002:{name}" for name in ("int", "float", "bool", "null", "map", "seq")
}
# Blanks that a reader takes for spaces but the scanner does not: tabs after a colon, before a
# comment or at the end of a line, and the no-break spaces of text copied from a web page.
# Quoted text is matched so that the blanks in it are passed over.
_BLANKS = re.compile(r"""[ \t\xa0]+|(?<![^\s:,\[{])(?P<quoted>"(?:[^"\\]|\\.)*"|'[^']*')""")


def read_tree(path: str) -> Any:
    """Return the one document in a YAML file, or None if there is none."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the config {path}: {cause}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MB, the limit for a config; is it a data file?")
    text = raw.decode(detect_encoding(raw), errors="replace").rstrip("\x1a")
    lines = re.split(r"\r*\n|\r", text)
    # Between braces, as in JSON, the indent means nothing.
    is_braced = text.lstrip().startswith("{")
    for number, line in enumerate(lines, 1):
        if not is_braced and re.match(r" *\t\s*[^#\s]", line):
            raise InputError(f"{path}, line {number}: YAML forbids a tab as indent; use spaces")
    return parse_tree("\n".join(_BLANKS.sub(_as_spaces, line) for line in lines), path)


def parse_tree(text: str, origin: str) -> Any:
    """Return the one document in `text`. Messages call it `origin`."""
    builder = _Builder(YAML(typ="safe", pure=True).parse(text), origin)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return builder.document()
    except InputError:
        raise
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        if "escape" in cause:
            cause += "; put a path with backslashes in single quotes"
        raise InputError(f"{origin}{line}: not valid YAML: {cause}") from None
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        # The scanner raises the last three for a bad escape or %YAML directive.
        cause = str(error).partition("\n")[0]
        raise InputError(f"{origin}: not valid YAML: {cause}") from None


def _as_spaces(blanks: re.Match[str]) -> str:
    before = blanks.string[max(blanks.start() - 1, 0) : blanks.start()]
    after = blanks.string[blanks.end() : blanks.end() + 1]
    separates = before in ("", ":", ",", "-") or after in ("", "#", ":")
    return " " * len(blanks[0]) if separates and not blanks["quoted"] else blanks[0]


class _Builder:
    """Builds the tree from parser events, so that a limit stops the parser as well."""

    def __init__(self, stream: Iterator[Any], origin: str) -> None:
        self._stream = stream
        self._origin = origin
        self._nodes = 0
        self._anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        tree = None
        for event in self._stream:
            if isinstance(event, events.NodeEvent):
                found = self._node(event, 0)
                if tree is not None and found is not None:
                    raise self._fault(event, "a second document starts; remove the --- before it")
                tree = tree if found is None else found
        return tree

    def _fault(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._origin}, line {event.start_mark.line + 1}: {cause}")

    def _count(self, event: Any, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            raise self._fault(event, f"more than {MAX_NODES} values, with aliases expanded")

    def _node(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._fault(event, f"nested more than {MAX_DEPTH} levels deep")
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"the alias *{event.anchor} has no finished anchor")
            value, nodes = self._anchors[event.anchor]
            self._count(event, nodes)
            return value
        if event.tag is not None and event.tag not in _CORE_TAGS:
            raise self._fault(event, f"the tag {event.tag} is not allowed; write a plain value")
        before = self._nodes
        self._count(event, 1)
        if isinstance(event, events.MappingStartEvent):
            value = self._mapping(depth + 1)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._children()]
        elif "\ufffd" in event.value:
            raise self._fault(event, "a value is not valid UTF-8; save the file as UTF-8")
        else:
            is_text = event.style or event.tag in _TEXT_TAGS
            value = None if not is_text and event.value in _NULLS else event.value
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._nodes - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._children():
            key = self._node(event, depth)
            if not isinstance(key, str):
                raise self._fault(event, "a key must be a name")
            if key in mapping:
                raise self._fault(event, f"the key {key[:40]} is repeated; keep one")
            mapping[key] = self._node(next(self._stream), depth)
        return mapping
