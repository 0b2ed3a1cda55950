"""Each round's gain against the tolerance, as SVG. Its text and axes take the page's colour."""

import math

from flair_dask.progress.activity import Rounds

WIDTH, HEIGHT = 340, 190
LEFT, RIGHT, TOP, BOTTOM = 66, 330, 12, 152
# Both stand out on white and on black.
BLUE, ORANGE = "#2f88d0", "#d9730d"
MOST_TICKS = 6
# A gain of zero has no place on a log scale, so gains are drawn down to this share of a tolerance.
FLOOR = 0.01


def gain_chart(rounds: Rounds) -> str:
    """A round in which the objective fell is a hollow dot, at the size of the fall."""
    gains = dict(enumerate(rounds.gains, 2))
    if not (gains and rounds.tolerance):
        return ""
    limit = math.log10(rounds.tolerance)
    sizes = {i: math.log10(max(abs(gain), FLOOR * rounds.tolerance)) for i, gain in gains.items()}
    low = math.floor(min(limit - 0.3, *sizes.values()))
    high = math.ceil(max(limit + 0.3, *sizes.values()))
    last = max(max(gains) + 1, MOST_TICKS)

    def x(number: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * (number - 1) / (last - 1), 1)

    def y(size: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (size - low) / (high - low), 1)

    parts = [f'<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="currentColor"/>']
    for power in range(low, high + 1, math.ceil((high - low) / MOST_TICKS)):
        parts.append(f'<path d="M{LEFT - 4} {y(power)}H{RIGHT}" stroke="#8884"/>')
        parts.append(_text(LEFT - 7, y(power) + 4, f"1e{power}" if power else "1", "end"))
    step = _round_step(last)
    for number in range(step, last + 1, step):
        parts.append(f'<path d="M{x(number)} {BOTTOM}v4" stroke="currentColor"/>')
        parts.append(_text(x(number), BOTTOM + 16, str(number)))
    line = " ".join(f"{x(number)},{y(size)}" for number, size in sizes.items())
    parts += [
        _text((LEFT + RIGHT) / 2, HEIGHT - 5, "Round"),
        f'<g transform="rotate(-90)">{_text(-(TOP + BOTTOM) / 2, 16, "Relative gain")}</g>',
        f'<line x1="{LEFT}" x2="{RIGHT}" y1="{y(limit)}" y2="{y(limit)}" stroke="{ORANGE}" '
        'stroke-dasharray="5 3"/>',
        f'<g fill="{ORANGE}">{_text(LEFT + 5, y(limit) + 13, "tolerance", "start")}</g>',
        f'<polyline points="{line}" fill="none" stroke="{BLUE}"/>',
    ]
    parts += [
        f'<circle cx="{x(number)}" cy="{y(sizes[number])}" r="3" stroke="{BLUE}" '
        f'fill="{BLUE if gain >= 0 else "none"}">'
        f"<title>Round {number}: {gain:+.2g}</title></circle>"
        for number, gain in gains.items()
    ]
    return (
        f'<svg width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
        'aria-label="Relative gain by round" font-size="11" fill="currentColor">'
        f"{''.join(parts)}</svg>"
    )


def _round_step(last: int) -> int:
    steps = (digit * 10**power for power in range(10) for digit in (1, 2, 5))
    return next(step for step in steps if last <= MOST_TICKS * step)


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>'
