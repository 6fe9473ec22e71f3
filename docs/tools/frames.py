"""Draws docs/frames.png: a DeIM and a DoIM frame, as the mapper makes them."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import sionna_otfs as so

M, N, SUBFRAME = 16, 8, 4
TITLES = {"delay": "DeIM: a block is one delay bin", "doppler": "DoIM: a block is one Doppler bin"}

figure = Figure(figsize=(8, 2.6), layout="constrained")
for axes, (kind, title) in zip(figure.subplots(1, 2), TITLES.items()):
    scheme = so.IndexModulation(so.DelayDopplerGrid(M, N), kind, SUBFRAME, SUBFRAME, num_active=1)
    bits = np.random.default_rng(3).integers(2, size=(1, scheme.num_bits))
    is_active = so.IMMapper(scheme)(bits)[0].numpy() != 0
    colours = ListedColormap(["#eeeeee", "#0072B2"])
    axes.pcolormesh(np.arange(M), np.arange(N), is_active, cmap=colours, edgecolors="white", linewidth=1)
    for row, column in np.ndindex(N // SUBFRAME, M // SUBFRAME):
        corner = SUBFRAME * column - 0.5, SUBFRAME * row - 0.5
        axes.add_patch(Rectangle(corner, SUBFRAME, SUBFRAME, fill=False, linewidth=1.5, clip_on=False))
    axes.set(title=title, xlabel="Delay bin", ylabel="Doppler bin", aspect="equal")
    axes.set(xticks=range(0, M, SUBFRAME), yticks=range(0, N, SUBFRAME))
figure.savefig(Path(__file__).parents[1] / "frames.png", dpi=150)
