"""A link in Sionna's `sim_ber` and `PlotBER`. Writes plot_ber.png."""

import sys

import matplotlib.pyplot as plt
from sionna.phy import config
from sionna.phy.utils import PlotBER, sim_ber

import sionna_otfs as so

config.seed = 1
batches = 1 if "--small" in sys.argv else 30

grid = so.DelayDopplerGrid(64, 16)
scheme = so.IndexModulation(grid)
model = so.RandomPaths(4, 4e9, 300 / 3.6, 4 / grid.bandwidth)
link = so.OTFSLink(scheme, model, so.EPDetector(scheme, hard_out=True), snr="ebno")

ebno_db = [0.0, 3.0, 6.0, 9.0]
# Errors come in bursts, so stop on block errors (frames) and not on bit errors.
ber, _ = sim_ber(link, ebno_db, 64, batches, num_target_block_errors=200, graph_mode="xla")

plot = PlotBER("DeIM-OTFS at 300 km/h")
plot.add(ebno_db, ber, legend="EP")
plot(ylim=(1e-4, 1))
plt.savefig("plot_ber.png")
