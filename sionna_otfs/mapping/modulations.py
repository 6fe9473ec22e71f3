"""What a `modulation` may be: a name, or any points. This module needs no TensorFlow."""

from typing import Any

import numpy as np

# By name, the bits of a symbol. The square constellations factor into I and Q.
SQUARE = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10}
CROSS = {"32qam": 5, "128qam": 7}
NAMED = dict(sorted((SQUARE | CROSS).items(), key=lambda item: item[1])) | {
    f"{2**bits}psk": bits for bits in range(3, 7)
}
_MAX_BITS = 10
_SAME = 1e-6  # of the RMS amplitude: a distance that single precision cannot resolve

Modulation = str | tuple[tuple[float, float], ...]


def _as_complex(points: Any) -> np.ndarray | None:
    try:
        array = np.asarray(points() if hasattr(points, "num_bits_per_symbol") else points)
        if array.dtype.kind in "US":
            array = np.array([complex(text.replace(" ", "").replace("i", "j")) for text in array.tolist()])
        if array.dtype.kind in "iuf" and array.shape[1:] == (2,):
            array = array[:, 0] + 1j * array[:, 1]
        return array.astype(complex) if array.ndim == 1 and array.dtype.kind in "iufc" else None
    except (TypeError, ValueError, AttributeError):
        return None


def checked_modulation(modulation: Any) -> Modulation:
    """A name as it is. Points, or a Sionna `Constellation`, as pairs of real and imaginary part with unit energy."""
    if isinstance(modulation, str) and modulation in NAMED:
        return modulation
    points = None if isinstance(modulation, str) else _as_complex(modulation)
    if points is None:
        raise ValueError(
            f"modulation must be one of {', '.join(map(repr, NAMED))}, a list of points, each a complex number or "
            f"[real, imaginary], or a Sionna Constellation, not {str(modulation)[:60]!r}."
        )
    if points.size not in 2 ** np.arange(1, _MAX_BITS + 1):
        raise ValueError(f"modulation has {points.size} points. Give a power of two, from 2 to {2**_MAX_BITS}.")
    if not np.isfinite(points).all() or not 1e-100 < np.abs(points).max() < 1e100:
        raise ValueError(f"modulation's points must be finite and not all 0, but they begin {points[:4].tolist()}.")
    if abs((energy := np.mean(np.abs(points) ** 2)) - 1) > 1e-12:  # so that a saved scheme loads as an equal one
        points = points / np.sqrt(energy)
    first, second = np.nonzero(np.triu(np.abs(points[:, None] - points) < _SAME, 1))
    if first.size:
        raise ValueError(f"modulation's points {first[0]} and {second[0]} are the same. Give each label its own.")
    return tuple(zip(points.real.tolist(), points.imag.tolist()))


def bits_per_symbol(modulation: Modulation) -> int:
    return NAMED[modulation] if isinstance(modulation, str) else len(modulation).bit_length() - 1


def is_square(modulation: Modulation) -> bool:
    return isinstance(modulation, str) and modulation in SQUARE


def has_zero(modulation: Modulation) -> bool:
    return not isinstance(modulation, str) and bool(np.hypot(*np.transpose(modulation)).min() < _SAME)


def name_of(modulation: Modulation) -> str:
    return modulation if isinstance(modulation, str) else f"{len(modulation)} points"


def gray_places(size: int) -> np.ndarray:
    """For each label, its place in the reflected Gray code."""
    places = np.arange(size)
    return np.argsort(places ^ (places >> 1))


def ring(size: int) -> np.ndarray:
    """Phase-shift keying with Gray labels, from label 0 at the point 1, anticlockwise."""
    return np.exp(2j * np.pi * gray_places(size) / size)


def cross(bits: int) -> np.ndarray:
    """Cross QAM of unit mean energy, with the quasi-Gray labels of J. G. Smith (1975). It has no true Gray labels.

    It starts from a rectangle that is twice as wide as high, with Gray labels: the first bits for the real part, and
    the others for the imaginary part. The outer eighth at each side then moves above and below the rest.
    """
    height = 2 ** (bits // 2)
    re, im = np.meshgrid(*(2 * gray_places(size) - (size - 1) for size in (2 * height, height)), indexing="ij")
    x, y = np.abs(re), np.abs(im)
    moved = np.where(y > height / 2, x - height + 1j * (2 * height - y), 2 * height - x + 1j * (y + height))
    quadrant = np.where(x > 1.5 * height, moved, x + 1j * y)
    points = np.ravel(np.sign(re) * quadrant.real + 1j * np.sign(im) * quadrant.imag)
    return points / np.sqrt(np.mean(np.abs(points) ** 2))
