"""The results, as a Markdown table and as a chart."""

import math
from html import escape
from statistics import median
from typing import NamedTuple

RELEASE = "the release"


class Row(NamedTuple):
    work: str
    unit: str
    ours: float
    against: str
    theirs: float
    target: float
    """The least `speed` that will do."""
    beside: tuple[tuple[str, float], ...] = ()
    """Other figures that help to judge it."""

    @property
    def speed(self):
        """Ours as a multiple of theirs. More is always better."""
        return self.ours / self.theirs if self.unit == "/s" else self.theirs / self.ours

    @property
    def met(self):
        return self.speed >= self.target

    def __str__(self):
        others = (self.against, self.theirs), *self.beside
        theirs = "; ".join(f"{name}: {_figure(value, self.unit)}" for name, value in others)
        ratio, target = _multiple(self.speed), _multiple(self.target)
        if not self.against:
            theirs, ratio, target = "", "", _figure(self.theirs, self.unit)
        cells = self.work, _figure(self.ours, self.unit), theirs, ratio, target
        return f"| {' | '.join(cells)} | {'yes' if self.met else '**no**'} |"


def limit_row(work, unit, figure, most):
    """A row whose target is a fixed limit, and no comparison."""
    return Row(work, unit, figure, "", most, 1)


def memory_row(work, mebibytes, most):
    return limit_row(work, "MiB", mebibytes, most)


def medians(rounds, *measurements):
    """Taken in turns, so that a change in the machine's mood falls on all alike."""
    results = [[measure() for measure in measurements] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]


HEADER = "| Work | Gateway | Against | Speed | Target | Met |\n|---|--:|---|--:|--:|---|"


def _figure(value, unit):
    if unit == "s":
        return f"{value:.2f} s" if value >= 1 else f"{value * 1000:.3g} ms"
    return f"{value:,.0f}{unit}" if unit in ("/s", "%") else f"{value:.3g} {unit}".strip()


def _multiple(speed):
    return f"{speed:.2f}×" if speed < 10 else f"{speed:,.0f}×"


def chart(rows):
    """A bar for each row's speed, from equal speed, on a logarithmic axis."""
    rows = [row for row in rows if row.against not in ("", RELEASE)]
    bottom = 44 + 24 * len(rows)

    def x(speed):
        return round(600 + 95 * math.log10(min(max(speed, 0.05), 2000)))

    shapes = [
        '<text x="10" y="20" font-weight="bold">Speed as a multiple of the comparison. Ticks mark the targets.</text>'
    ]
    for speed in (0.1, 1, 10, 100, 1000):
        shapes.append(f'<path d="M{x(speed)} 34V{bottom}" stroke="#ccc"/>')
        shapes.append(
            f'<text x="{x(speed)}" y="{bottom + 16}" text-anchor="middle">{speed}×</text>'
        )
    for number, row in enumerate(rows):
        y, (left, right) = 42 + 24 * number, sorted((x(1), x(row.speed)))
        colour = "#2a7ab0" if row.met else "#c8552b"
        shapes += [
            f'<text x="10" y="{y + 12}">{escape(row.work)} <tspan fill="#666">({escape(row.against)})</tspan></text>',
            f'<rect x="{left}" y="{y}" width="{max(right - left, 2)}" height="15" fill="{colour}"/>',
            f'<path d="M{x(row.target)} {y - 3}v21" stroke="#000" stroke-width="2"/>',
            f'<text x="{max(right, x(row.target)) + 6}" y="{y + 12}">{_multiple(row.speed)}</text>',
        ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="970" height="{bottom + 28}" '
        'font-family="sans-serif" font-size="13">\n<rect width="100%" height="100%" fill="#fff"/>\n'
        + "\n".join(shapes)
        + "\n</svg>\n"
    )
