"""The manual says what the code does."""

import json
import re
from pathlib import Path

import click
import pytest

from gateway import limits
from gateway.cli import main
from gateway.config import Settings
from gateway.notices import Code, Effect

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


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


def test_the_table_of_warnings_has_the_codes_that_affect_completeness():
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)

    written = re.findall(r"`(.+?)`", " ".join(cells))

    left_out = Effect.NONE, Effect.PAGED, Effect.UNSETTLED  # The last is a 503.
    assert sorted(written) == sorted(code.label for code in Code if code.effect not in left_out)


def commands_and_flags(command, name=""):
    yield from (flag for option in command.params for flag in option.opts if flag[0] == "-")
    if isinstance(command, click.Group):
        for word, inner in command.commands.items():
            yield from commands_and_flags(inner, f"{name} {word}".strip())
    else:
        yield f"`{name}"


def test_every_command_and_flag_is_in_the_reference():
    text = "".join((ROOT / "docs" / page).read_text() for page in ("commands.md", "audit.md"))

    assert [name for name in commands_and_flags(main) if not re.search(rf"{name}\b", text)] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((\S+\.md)\)", (ROOT / "README.md").read_text().split("## Manual")[1])

    assert sorted(ROOT / name for name in listed) == sorted(PAGES[1:])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def is_broken(path, anchor):
        target = page.parent / path if path else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())

    assert [link for link in links if is_broken(*link)] == []
