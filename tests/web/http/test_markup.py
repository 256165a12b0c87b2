"""What is put into a page stays text."""

from gateway.web.http.markup import render, render_each


def test_a_value_is_escaped_once_however_deep_it_lies_and_is_never_a_template():
    cells = render_each('<td title="$item">$item</td>', ['"><b>$cells&'])

    page = render("<tr>$cells</tr>$more", cells=cells, more=cells + "<i>")

    text = "&quot;&gt;&lt;b&gt;$cells&amp;"
    assert page.startswith(f'<tr><td title="{text}">{text}</td></tr>&lt;td')
    assert page.endswith("&lt;i&gt;")
