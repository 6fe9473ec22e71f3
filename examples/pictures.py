"""A frame, the channel's delay-Doppler response, what is received, and the PAPR. Writes pictures.png."""

import sys

import numpy as np
from matplotlib.figure import Figure
from sionna.phy import config
from sionna.phy.mapping import BinarySource

import sionna_otfs as so

config.seed = 1
grid = so.DelayDopplerGrid(64, 16)
scheme = so.IndexModulation(grid)
h = so.PathsToTaps(grid)(so.RandomPaths(4, 4e9, 500 / 3.6, 4 / grid.bandwidth)(1))

x = so.IMMapper(scheme)(BinarySource()([1, scheme.num_bits])).numpy()
impulse = np.zeros_like(x)
impulse[0, 8, 28] = 1
y, response = so.OTFSDemodulator(grid)(so.ApplyTaps()(so.OTFSModulator(grid)(np.vstack([x, impulse])), h))

figure = Figure(figsize=(9, 5), layout="constrained")
*panels, ccdf = figure.subplots(2, 2).ravel()
for axes, (title, frame) in zip(panels, {"Sent": x[0], "Response to one unit": response, "Received": y}.items()):
    image = axes.imshow(np.abs(frame), origin="lower", aspect="auto", cmap="Greys", vmin=0)
    axes.set(title=title, xlabel="Delay bin", ylabel="Doppler bin")
    figure.colorbar(image, label="Magnitude")

levels = np.arange(6, 16, 0.25)
for name, kind, style in (("Plain OTFS", "none", "-"), ("DeIM", "delay", "--"), ("DoIM", "doppler", ":")):
    shares = so.papr_ccdf(
        so.IndexModulation(grid, kind), levels, 100 if "--small" in sys.argv else 5000, oversampling=4
    )
    ccdf.semilogy(levels[shares > 0], shares[shares > 0], style, label=name)
ccdf.set(title="Peak-to-average power", xlabel="Level (dB)", ylabel="Share of frames above")
ccdf.legend()
figure.savefig("pictures.png", dpi=150)
