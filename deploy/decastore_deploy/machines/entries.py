"""A YAML file as a tree of text, in which every entry knows its line.

As in a settings file, YAML's guesses at types never apply, so a cluster can be called `no` or `01`.
"""

import difflib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import yaml

from decastore_coding.errors import InvalidCode
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import InvalidRequest, SettingsError

T = TypeVar("T")


@dataclass(frozen=True)
class Entry:
    """One `name: value`, or one item of a list, which has the name of its list."""

    path: Path
    line: int
    name: str
    node: yaml.Node | None

    def error(self, cause: str) -> SettingsError:
        return SettingsError(f"{self.path}, line {self.line}: {cause}")

    @property
    def is_empty(self) -> bool:
        return self.node is None or (isinstance(self.node, yaml.ScalarNode) and not self.node.value)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def children(self) -> list["Entry"]:
        if self.is_empty:
            return []
        if not isinstance(self.node, yaml.MappingNode):
            raise self.error(f"{self.name} takes one `name: value` on each line beneath it.")
        children = []
        for key, value in self.node.value:
            child = Entry(self.path, key.start_mark.line + 1, str(key.value).strip(), value)
            if not isinstance(key, yaml.ScalarNode):
                raise child.error("a name is one word.")
            children.append(child)
        return children

    def fields(self, known: Collection[str]) -> dict[str, "Entry"]:
        """The children by name. Raises SettingsError for one that is unknown or repeated."""
        found: dict[str, Entry] = {}
        for child in self.children():
            name = child.name.lower().replace("-", "_")
            if name in found:
                raise child.error(f"{name} is already set on line {found[name].line}. Keep one.")
            if name not in known:
                nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
                hint = f"Check the indentation. It takes: {', '.join(known)}."
                hint = f"Did you mean {nearest[0]}?" if nearest else hint
                raise child.error(f"{self.name} has no setting {name[:80]!r}. {hint}")
            found[name] = child
        return {name: child for name, child in found.items() if not child.is_empty}

    def items(self) -> list["Entry"]:
        """The items of a list, which is written as one or with commas."""
        listed = [self]
        if isinstance(self.node, yaml.SequenceNode):
            listed = [
                Entry(self.path, node.start_mark.line + 1, self.name, node)
                for node in self.node.value
            ]
        return [
            Entry(self.path, entry.line, self.name, yaml.ScalarNode("", piece))
            for entry in listed
            for piece in entry.text().split(",")
            if piece.strip()
        ]

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error(f"expected a plain value for {self.name}. Check the indentation.")
        return str(self.node.value).strip()

    def value(self, parse: Callable[[str], T]) -> T:
        text = self.text()
        return self.checked(lambda: parse(text))

    def checked(self, compute: Callable[[], T]) -> T:
        """Returns what `compute` does. If that refuses its input, the error gets this line."""
        try:
            return compute()
        except (InvalidRequest, InvalidCode, ValueError) as error:
            raise self.error(str(error)) from None


def read_entries(path: Path, name: str) -> Entry:
    """The whole file, as an entry that errors call `name`."""
    text = read_text(path)
    try:
        return Entry(path, 1, name, yaml.compose(text, Loader=yaml.SafeLoader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        cause = f"{error.problem}. Check the indentation, the colons and the brackets."
        if "\t" in text.split("\n")[line]:
            cause = "YAML does not allow a tab here. Use spaces."
        elif (index := text.find(":\N{NO-BREAK SPACE}")) >= 0:
            line, cause = text.count("\n", 0, index), "replace the no-break space with a space."
    except yaml.reader.ReaderError as error:
        line, cause = text.count("\n", 0, error.position), "remove the control character."
    except RecursionError:
        line, cause = 0, "this nests too deeply. Check the brackets."
    raise Entry(path, line + 1, name, None).error(cause)
