"""The one way to make HTML, in which all that is put into a template stays text."""

from collections.abc import Iterable
from html import escape
from string import Template


class Html(str):
    """Markup that `render` made, and that another template may therefore take as it is."""


def render(template: str, **values: str) -> Html:
    """Return a template of ours with each `$name` filled in. All but `Html` is escaped.

    A template must put quotation marks around a value in an attribute.
    """
    safe = {name: v if isinstance(v, Html) else escape(v) for name, v in values.items()}
    return Html(Template(template).substitute(safe))


def render_each(template: str, items: Iterable[str]) -> Html:
    """Return a template once for each item, which it calls `$item`."""
    return Html("".join(render(template, item=item) for item in items))
