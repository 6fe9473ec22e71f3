"""A `Receiver` decodes frames that plain NumPy made and sent, with an embedded and with a superimposed pilot.

It is told neither the channel nor the noise. Samples from a radio would take the place of `received`.
"""

import sys

import numpy as np

import sionna_otfs as so

rng = np.random.default_rng(1)
grid = so.DelayDopplerGrid(32, 16, prefix_length=4)
PATHS = [(0.8, 0, 310.0), (0.5j, 1, -720.0), (-0.3, 3, 95.0)]  # the gain, the delay in samples, the shift in hertz
count = 2 if "--small" in sys.argv else 32


def transmitted(scheme: so.IndexModulation, bits: np.ndarray) -> np.ndarray:
    """QPSK on the units that carry data, plus the pilot, through the OTFS transform and behind a cyclic prefix."""
    frames = np.tile(scheme.pilot_frame().ravel(), (len(bits), 1)).astype(complex)
    frames[:, scheme.unit_indices().ravel()] += ((1 - 2 * bits[:, 0::2]) + 1j * (1 - 2 * bits[:, 1::2])) / np.sqrt(2)
    samples = np.fft.ifft(frames.reshape(-1, *grid.shape), axis=1, norm="ortho").reshape(len(bits), -1)
    return np.hstack([samples[:, -grid.prefix_length :], samples])


def received(sent: np.ndarray, snr_db: float) -> np.ndarray:
    """Three moving paths, and white noise."""
    time = np.arange(sent.shape[1]) / grid.bandwidth
    echoes = [gain * np.exp(2j * np.pi * shift * time) * np.roll(sent, delay, axis=1) for gain, delay, shift in PATHS]
    noise = rng.normal(size=sent.shape) + 1j * rng.normal(size=sent.shape)
    return sum(echoes) + noise * np.sqrt(10 ** (-snr_db / 10) / 2)


outcomes = {}
for name, pilot in (("embedded", so.EmbeddedPilot()), ("superimposed", so.SuperimposedPilot())):
    scheme = so.IndexModulation(grid, "none", pilot=pilot)
    bits = rng.integers(2, size=(count, scheme.num_bits))
    samples = received(transmitted(scheme, bits), snr_db=20.0)

    estimator = so.SmoothedEstimator(scheme, max_delay=4 / grid.bandwidth, max_doppler=800.0, precursor=0)
    receiver = so.Receiver(so.EPDetector(scheme, hard_out=True), csi=estimator)
    reception = receiver.receive(so.Demodulator(grid)(samples))
    errors, snr_db = int(np.sum(reception.bits != bits)), -10 * np.log10(np.mean(reception.no))
    outcomes[name] = errors, snr_db
    print(f"{name} pilot: {errors} errors in {bits.size} bits, at an estimated SNR of {snr_db:.1f} dB")
