"""Three reflectors on the delay-Doppler plane, as the path estimator finds them in one frame."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.constants import c
from sionna.phy import config

import sionna_otfs as so

config.seed = 1
carrier = 4e9
ranges, speeds = np.array([120.0, 310.0, 520.0]), np.array([25.0, -35.0, 8.0])  # metres, and metres a second
grid = so.DelayDopplerGrid(64, 16)
scheme = so.IndexModulation(grid, pilot=so.EmbeddedPilot())

# An echo travels there and back. One bin is 156 m and 35 m/s, so all three lie between the bins.
echoes = so.FixedPaths([0.8, 0.5j, -0.3], 2 * ranges / c, 2 * speeds * carrier / c)
link = so.Link(scheme, echoes, so.EPDetector(scheme), "symbol", num_taps=9)
frames = link.frames(1, 25.0)
estimator = so.PathEstimator(scheme, max_delay=4 / grid.bandwidth, max_doppler=1200.0, max_paths=5)
gain, delay, doppler = (field.numpy()[0] for field in estimator.paths(frames.y, frames.no))
found = np.column_stack([delay * c / 2, doppler * c / (2 * carrier)])[gain != 0]
for distance, speed in found:
    print(f"{distance:4.0f} m, {speed:+5.1f} m/s")

row, column = scheme.pilot_position
image = np.abs(frames.y[0, row - 3 : row + 4, column : column + 9])
delays, shifts = (np.arange(9) - link.precursor) / grid.bandwidth, np.arange(-3, 4) * grid.doppler_resolution
plt.pcolormesh(delays * c / 2, shifts * c / (2 * carrier), image, cmap="Greys")
plt.colorbar(label="Received amplitude")
plt.scatter(ranges, speeds, s=140, facecolors="none", edgecolors="tab:blue", linewidths=2, label="True")
plt.scatter(*found.T, marker="+", s=90, color="tab:red", label="Found")
plt.xlabel("Range (m)")
plt.ylabel("Speed of approach (m/s)")
plt.legend()
plt.savefig("range_and_speed.png", dpi=120)
