"""Draws a chart as SVG."""

import math
from html import escape

from .report import Chart, show

WIDTH, HEIGHT = 560, 280
LEFT, RIGHT, TOP, BOTTOM = 80, 530, 56, 250
COLOURS = ("#666666", "#0072b2", "#d55e00", "#009e73")


def text(x: float, y: float, content: str, anchor: str = "start", colour: str = "#222222") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{escape(content)}</text>'


def svg(chart: Chart) -> str:
    values = [value for line in chart.lines.values() for value in line]
    low = math.floor(math.log10(min(values)))
    high = math.floor(math.log10(max(values))) + 1
    step = (RIGHT - LEFT) / max(1, len(chart.labels) - 1)

    def height(value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (math.log10(value) - low) / (high - low)

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>', text(LEFT, 18, chart.title)]
    for tick in (10.0**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{LEFT} {height(tick):.0f}H{RIGHT}" stroke="#dddddd"/>')
        parts.append(text(LEFT - 8, height(tick) + 4, show(tick), "end"))
    parts += [text(LEFT + step * i, BOTTOM + 20, label, "middle") for i, label in enumerate(chart.labels)]
    for number, (name, line) in enumerate(chart.lines.items()):
        colour = COLOURS[number % len(COLOURS)]
        points = " ".join(f"{LEFT + step * i:.0f},{height(value):.1f}" for i, value in enumerate(line))
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts.append(text(LEFT + 150 * number, 40, f"— {name}", colour=colour))
    frame = f'width="{WIDTH}" height="{HEIGHT}" font-family="sans-serif" font-size="12"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *parts, "</svg>\n"])
