"""Estimating a channel with fractional delay and Doppler from an embedded pilot."""

import sys

import numpy as np
from sionna.phy import config

import sionna_otfs as so

batch_size = 32 if "--small" in sys.argv else 1024

grid = so.DelayDopplerGrid(64, 16)
scheme = so.IndexModulation(grid, pilot=so.EmbeddedPilot())
model = so.RandomPaths(4, 4e9, 300 / 3.6, 4 / grid.bandwidth)
detector = so.EPDetector(scheme, hard_out=True)
knowledge = {
    "perfect": None,
    "smoothed": so.SmoothedEstimator(scheme, model.max_delay, model.max_doppler),
    "threshold": so.ThresholdEstimator(scheme, num_taps=9),
}

nmse = {}
for name, csi in knowledge.items():
    config.seed = 1
    trial = so.OTFSLink(scheme, model, detector, snr="symbol", csi=csi).simulate(batch_size, 14.0)
    nmse[name] = np.sum(trial.csi_error) / np.sum(trial.channel_power)
    print(f"{name}: NMSE {nmse[name]:.4f}, BER {np.mean(trial.bits != trial.bits_hat):.1e} at 1/N0 = 14 dB")
