"""Run the manual's code, and store what it prints and draws. ``make docs-refresh`` calls this.

A ``text`` block directly after a ``python`` block is replaced by that code's output. A picture
that the code saves replaces the one in docs/pictures, if the page shows it. The arguments name the
pages; without any, all are refreshed.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

DOCS = Path(__file__).resolve().parent.parent / "docs"
PICTURES = DOCS / "pictures"
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
COLOURS = 64
"""A palette of this size keeps a picture small, and shows no bands."""


def store(source: Path) -> None:
    with Image.open(source) as picture:
        small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(PICTURES / source.name, optimize=True)


def refresh(page: Path) -> None:
    text, variables = page.read_text(), {"__name__": "page"}

    def run(block: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as output:
            exec(compile(block[2], str(page), "exec"), variables)
        lines = "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())
        return f"{block[1]}\n```text\n{lines}```\n" if block[3] else block[1]

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        refreshed = BLOCK.sub(run, text)
        for picture in Path().glob("*.png"):
            if f"pictures/{picture.name}" in text:
                store(picture)
    plt.close("all")
    if refreshed != text:
        page.write_text(refreshed)


def draw_unit_balls() -> None:
    """Draw the tutorial's first picture, whose code would only distract there."""
    figure = plt.figure(figsize=(7.5, 2.9), layout="constrained")
    body, atoms = "#c5cae9", "#d84315"
    angle = np.linspace(0, 2 * np.pi, 121)
    cos, sin = np.cos(angle), np.sin(angle)

    flat = figure.add_subplot(1, 3, 1, title="$\\ell_1$ norm\nfew nonzero entries", aspect="equal")
    corners = np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
    flat.fill(*corners, color=body)
    flat.plot(*corners, "o", color=atoms, markersize=8)
    flat.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))

    height = np.linspace(-1, 1, 3)[:, None]
    groups = figure.add_subplot(1, 3, 2, projection="3d", computed_zorder=False)
    groups.set_title("group norm\nfew nonzero groups")
    radius = 1 - np.abs(height)
    groups.plot_surface(radius * cos, radius * sin, height + 0 * cos, color=body, alpha=0.4)
    groups.plot(cos, sin, 0, color=atoms, linewidth=2.5)
    groups.plot([0, 0], [0, 0], [-1, 1], "o", color=atoms, markersize=8)

    # [[t + x, y], [y, t - x]] has the nuclear norm 2 max(|t|, |(x, y)|), so its ball is a cylinder.
    nuclear = figure.add_subplot(1, 3, 3, projection="3d", computed_zorder=False)
    nuclear.set_title("nuclear norm\nlow rank")
    nuclear.plot_surface(
        cos + 0 * height, sin + 0 * height, height + 0 * cos, color=body, alpha=0.4
    )
    for rim in (-1, 1):
        nuclear.plot(cos, sin, rim, color=atoms, linewidth=2.5)

    for solid, zoom in ((groups, 1.5), (nuclear, 1.25)):
        solid.view_init(elev=16)
        solid.set_box_aspect((1, 1, 1), zoom=zoom)
    for axes in figure.axes:
        axes.set_axis_off()
    with tempfile.TemporaryDirectory() as folder:
        figure.savefig(path := Path(folder, "unit_balls.png"))
        store(path)


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["savefig.dpi"] = 110
    draw_unit_balls()
    for name in sys.argv[1:] or sorted(DOCS.rglob("*.md")):
        refresh(Path(name).resolve())
