"""The manual says what the code does."""

import json
import re
from pathlib import Path

import pytest

from gateway import limits
from gateway.config import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def setting_rows(schema, section, prefix=""):
    for name, field in section["properties"].items():
        reference = re.search(r'"#/\$defs/(\w+)"', json.dumps(field))
        if "description" in field and field.get("default") != {}:
            default = json.dumps(field["default"]).strip('"') if "default" in field else None
            shown = (
                "required"
                if default is None
                else "see text"
                if len(default) > 40
                else f"`{default}`"
            )
            yield f"| `{prefix}{name}` | {shown} | {' '.join(field['description'].split())} |"
        else:
            assert reference, f"{prefix}{name} has no description"
        inner = schema["$defs"][reference[1]] if reference else {}
        if "properties" in inner and name != "archives":  # Its settings are those of `archive`.
            yield from setting_rows(schema, inner, f"{prefix}{name}.")


def test_the_table_of_settings_is_the_schema():
    schema = Settings.model_json_schema()
    wanted = list(setting_rows(schema, schema))

    written = re.findall(
        r"^\| `[a-z0-9_.]+` \|.*", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE
    )

    assert written == wanted, "\n".join(["The rows should be:", *wanted])


def test_the_table_of_limits_is_the_code():
    units = {"": 1, "KiB": limits.KIB, "MiB": limits.MIB, "GiB": limits.GIB}
    rows = re.findall(r"`([A-Z_]+)` \| ([\d,]+) ?(\w*) \|", (ROOT / "docs/limits.md").read_text())

    written = {name: int(number.replace(",", "")) * units[unit] for name, number, unit in rows}

    assert written == {
        n: v for n, v in vars(limits).items() if n.isupper() and not n.endswith("IB")
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())

    assert [target for target in targets if not (page.parent / target).exists()] == []
