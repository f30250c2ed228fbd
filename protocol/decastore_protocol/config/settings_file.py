"""Builds a settings dataclass from a YAML file and command-line flags.

The file is read as a tree of strings and each field parses its own text. YAML's guesses at types
never apply, so a cluster can be called `no` or `01`, and every error has a line.
"""

import dataclasses
import difflib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import yaml

from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import InvalidRequest, SettingsError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

S = TypeVar("S", bound="DataclassInstance")

SETTINGS_FORMAT = "1"

Text = str | list[str]


def setting(
    parse: Callable[[str], object],
    about: str,
    default: object = dataclasses.MISSING,
    *,
    many: bool = False,
    secret: bool = False,
) -> Any:
    """Declare a field. With `many` it is a tuple, written as a list or with commas."""
    metadata = {"parse": parse, "about": about, "many": many}
    return dataclasses.field(default=default, metadata=metadata, repr=not secret)


def load_settings(kind: type[S], path: Path | None, flags: Mapping[str, Text] | None = None) -> S:
    """Reads `path`, if given, and lets `flags` override it. Paths in a file are relative to it."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    values = _read_file(path, fields) if path else {}
    for name, text in (flags or {}).items():
        values[name] = _parse(fields[name], text, Path(), _flag(name))
    for name, field in fields.items():
        if name not in values and field.default is dataclasses.MISSING:
            remedy = f"Add it to {path}" if path else f"Pass {_flag(name)}"
            raise SettingsError(
                f"The setting {name} is missing. {field.metadata['about']} {remedy}."
            )
    return kind(**values)


def _read_file(path: Path, fields: Mapping[str, dataclasses.Field[Any]]) -> dict[str, object]:
    values: dict[str, object] = {}
    lines: dict[str, int] = {}
    for key, value in _entries(path):
        line = key.start_mark.line + 1
        where = f"{path}, line {line}"
        name = str(key.value).strip().lower().replace("-", "_")
        if name in lines:
            raise SettingsError(f"{where}: {name} is already set on line {lines[name]}. Keep one.")
        lines[name] = line
        text = _text(value, where)
        if name == "format":
            if text != SETTINGS_FORMAT:
                raise SettingsError(
                    f"{where}: this release reads settings format {SETTINGS_FORMAT}, "
                    f"not {text!r}. Upgrade decastore."
                )
        elif name not in fields:
            nearest = difflib.get_close_matches(name, fields, n=1)
            hint = f"Did you mean {nearest[0]}?" if nearest else f"Known: {', '.join(fields)}."
            raise SettingsError(f"{where}: there is no setting {name[:80]!r}. {hint}")
        elif text:
            values[name] = _parse(fields[name], text, path.parent, f"{where}, {name}")
    return values


def _entries(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    text = read_text(path)
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = mark.line if mark else 0
        cause = f"{error.problem}. Write one `name: value` on each line"
        if "\t" in text.split("\n")[line]:
            cause = "YAML does not allow a tab here. Use spaces"
        raise SettingsError(f"{path}, line {line + 1}: {cause}.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise SettingsError(f"{path}, line {line}: remove the control character.") from None
    except RecursionError:
        raise SettingsError(f"{path} nests too deeply. Settings are `name: value`.") from None
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode):
        raise SettingsError(
            f"{path}, line {root.start_mark.line + 1}: write one `name: value` on each line."
        )
    for key, _ in root.value:
        if not isinstance(key, yaml.ScalarNode):
            raise SettingsError(f"{path}, line {key.start_mark.line + 1}: a name is one word.")
    return list(root.value)


def _text(node: yaml.Node, where: str) -> Text:
    if isinstance(node, yaml.ScalarNode):
        return "" if node.tag.endswith(":null") else str(node.value)
    if isinstance(node, yaml.SequenceNode) and all(
        isinstance(item, yaml.ScalarNode) for item in node.value
    ):
        return [str(item.value) for item in node.value]
    raise SettingsError(f"{where}: expected a value or a list of values. Check the indentation.")


def _parse(field: dataclasses.Field[Any], text: Text, folder: Path, where: str) -> object:
    parse = field.metadata["parse"]
    try:
        if field.metadata["many"]:
            lines = [text] if isinstance(text, str) else text
            items = [item.strip() for line in lines for item in line.split(",")]
            return tuple(parse(item) for item in items if item)
        if not isinstance(text, str):
            raise InvalidRequest("Give one value, not a list.")
        value = parse(text.strip())
    except (InvalidRequest, ValueError) as error:
        raise SettingsError(f"{where}: {error}") from None
    return (folder / value.expanduser()).absolute() if isinstance(value, Path) else value


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
