"""Bases in time for a gain whose Doppler shifts are bounded."""

import numpy as np

NEGLIGIBLE = 1e-8  # the share of a process's power that a basis may leave out


def _num_nodes(num_samples: int, max_frequency: float) -> int:
    """Enough for a quadrature over the band to be exact to rounding, at every lag of the frame."""
    return int(4 * max_frequency * num_samples) + 16


def _principal_components(num_samples: int, frequencies: np.ndarray, powers: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(np.arange(num_samples) - (num_samples - 1) / 2, frequencies)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(np.tile(powers, 2))
    sequences, strengths, _ = np.linalg.svd(waves, full_matrices=False)
    kept = strengths**2 > NEGLIGIBLE * num_samples
    return sequences[:, kept] * strengths[kept]


def band_limited_basis(num_samples: int, max_frequency: float) -> np.ndarray:
    """``[sample, Q]``, real: white coefficients give a unit-power process, flat up to `max_frequency`.

    The frequency is in cycles a sample. The columns are Slepian sequences, scaled by their power.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_num_nodes(num_samples, max_frequency))
    return _principal_components(num_samples, max_frequency * nodes, weights / 2)


def jakes_basis(num_samples: int, max_frequency: float) -> np.ndarray:
    """As `band_limited_basis`, for the correlation ``J0(2 pi max_frequency lag)``."""
    nodes, weights = np.polynomial.chebyshev.chebgauss(_num_nodes(num_samples, max_frequency))
    return with_fixed_signs(_principal_components(num_samples, max_frequency * nodes, weights / np.pi))


def with_fixed_signs(columns: np.ndarray) -> np.ndarray:
    """Eigenvectors whose signs do not depend on the machine's LAPACK, so that a seed gives the same channels."""
    return columns * np.where(np.exp(-np.linspace(0, 5, len(columns))) @ columns < 0, -1, 1)
