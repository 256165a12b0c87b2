"""The rules of the architecture that imports alone can't show. `make lint` checks those."""

import ast
from collections import Counter
from pathlib import Path

import pytest

from gateway.archive.kinds import KINDS
from gateway.config import settings
from gateway.notices import Code, Notice
from gateway.web.http import warning_headers

SOURCE = Path(__file__).parents[1] / "gateway"
TREES = {
    path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
}


def modules_using(*attributes):
    """The modules that read an attribute of any of these names."""
    return {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in attributes
    }


def reads_health_kind(node):
    return isinstance(node, ast.Attribute) and node.attr == "kind" and "health" in ast.unparse(node)


def test_no_folder_has_more_than_twenty_modules():
    folders = Counter(name.rpartition("/")[0] for name in TREES)

    assert {folder: count for folder, count in folders.items() if count > 20} == {}


def test_nothing_above_the_archives_asks_which_kind_it_has():
    # The viewer's settings have a `folder` too.
    asking = modules_using(*KINDS) - {"web/ui/viewer/build.py"} | {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and any(map(reads_health_kind, ast.walk(node)))
    }

    assert "archive/kinds.py" in asking
    assert {name for name in asking if not name.startswith(("archive/", "config/"))} == set()


def test_metrics_are_only_reported():
    """Nothing looks one up by its name, so nothing can decide by it."""
    looking_up = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Subscript | ast.Attribute)
        and isinstance(node.ctx, ast.Load)
        and isinstance(node.value, ast.Attribute)
        and node.value.attr in ("metrics", "figures")
    }

    assert "archive/health.py" in modules_using("metrics")
    assert looking_up == set()


def test_only_the_web_layer_is_an_http_server():
    serving = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        and node.module == "aiohttp"
        and any(alias.name == "web" for alias in node.names)
    }

    assert {name for name in serving if not name.startswith("web/")} == {"api.py"}


def test_every_kind_in_the_settings_is_in_the_table():
    assert set(KINDS) == set(settings.KINDS)


@pytest.mark.parametrize("code", Code)
def test_a_notice_is_known_by_its_code_whatever_its_words(code):
    names = ("withheld", "x] [withheld", "ask again")
    header = warning_headers.header(Notice(code, 3, names), "http://host/dicomweb")

    [(parsed, _)] = warning_headers.parse([header])

    # The standard fixes the other sentences, and nothing that we run asks for what they are about.
    assert parsed is (code if header.endswith("]") or code is Code.MORE_RESULTS else None)
    assert header.isascii()
