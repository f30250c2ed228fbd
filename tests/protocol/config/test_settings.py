"""Settings as people save and type them."""

import pytest

from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.config.settings_file import load_settings
from decastore_protocol.config.units import format_size, parse_duration, parse_rate, parse_size
from decastore_protocol.errors import InvalidRequest, SettingsError

TEXT = "data: catalog\nclusters: [Red, no, 01]\nsmall_object_size: 64 KiB\nspread: Yes\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_editor_will_do(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text(TEXT, encoding, newline=newline)
    assert load_settings(CoordinatorSettings, tmp_path / "c.yaml", {"port": "1"}) == (
        CoordinatorSettings(
            data=tmp_path / "catalog",
            clusters=("red", "no", "01"),
            small_object_size=65536,
            spread=True,
            port=1,
        )
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("\tport: 1", "tab"),
        ("data: elsewhere", "already set on line 1"),
        ("prot: 1", "Did you mean port"),
        ("port: 70000", "not a port"),
        ("code: 12x12", "not a product code"),
        ("upload_lease: soon", "not a duration"),
        ("host: {a: b}", "expected a value"),
        ("format: 2", "format 1"),
        ("host: \x1b[31m", "control character"),
    ],
)
def test_a_mistake_gets_its_file_line_and_cause(tmp_path, line, cause):
    (tmp_path / "c.yaml").write_text(f"{TEXT}{line}\n")
    with pytest.raises(SettingsError, match=rf"c\.yaml, line 5\b.*{cause}"):
        load_settings(CoordinatorSettings, tmp_path / "c.yaml")


def test_units():
    assert list(map(parse_size, ["64MB", "64 MiB", "64m", "1.5kb"])) == [64e6, 2**26, 2**26, 1500]
    assert (parse_rate("2 MB/s"), parse_duration("1.5h")) == (2e6, 5400)
    assert list(map(format_size, [999, 999_999])) == ["999 B", "1.0 MB"]
    for text in ("", "-1", "1e9", "64 MBit", "0"):
        with pytest.raises(InvalidRequest):
            parse_rate(text)
