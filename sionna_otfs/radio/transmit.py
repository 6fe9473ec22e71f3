"""From a file to a recording."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..results.folder import check_new
from ..scenario.errors import ScenarioError
from ..scenario.system import System
from .packets import Packet, Packing, crc_of
from .rates import check_rate, reach_of, resampled
from .recordings import (
    FLOATS,
    Recording,
    SampleType,
    datatype_of,
    files_of,
    is_archive,
    raw_recording,
    scratch_beside,
    write_recording,
)

_SAMPLES_A_PIECE = 2**17
_PEAK = 0.7  # of the full scale. That leaves 3 dB for the peaks between the samples, which the radio's filters make


def _packets(source: Path, packing: Packing, size: int, count: int) -> Iterator[np.ndarray]:
    """The bits of up to `count` frames at a time."""
    with source.open("rb") as file:
        crc = crc_of(file)
        file.seek(0)
        for start in range(0, total := packing.num_frames(size), count):
            numbers = range(start, min(start + count, total))
            yield np.array([packing.packed(Packet(size, crc, n, file.read(packing.capacity))) for n in numbers])


def _samples(link: Any, bits: np.ndarray) -> np.ndarray:
    """``[sample, antenna]``: one burst after another."""
    import tensorflow as tf

    payload = link.payload
    own = [payload.num_codewords, payload.size.k] if payload.num_codewords else [payload.num_bits]
    sent = payload.encode(tf.constant(bits.reshape(-1, *link._axes[1:], *own), link.rdtype))
    bursts = link.synchronizer.burst(link.transmit(sent)[1]).numpy()
    return bursts.reshape(len(bits), -1, bursts.shape[-1]).swapaxes(1, 2).reshape(-1, link._powers.size)


def _pieces(recording: Recording) -> Iterator[np.ndarray]:
    for start in range(0, recording.num_samples, _SAMPLES_A_PIECE):
        yield recording.read(start, min(_SAMPLES_A_PIECE, recording.num_samples - start)).T


def transmit(system: System, source: Path, out: Path, rate: float | None = None, datatype: str | None = None) -> str:
    """Write the samples that carry the file, and return a report."""
    if not source.is_file():
        raise ScenarioError(f"{source} is no file. Name the one to send.")
    datatype, grid = datatype_of(out, datatype), system.grid
    check_rate(rate := grid.bandwidth if rate is None else rate, grid.bandwidth, least_share=1)
    check_new(files_of(out))
    assert system.synchronization is not None
    packing, size = Packing(system.sizes()["num_info_bits"]), source.stat().st_size
    frames = packing.num_frames(size)
    each = grid.num_time_samples + system.synchronization.overhead(grid, system.num_taps)
    width = 2 * SampleType.named(datatype).component.itemsize * rate / grid.bandwidth * (2 if is_archive(out) else 1)
    needed, free = round(frames * each * system.num_tx * (8 + width)), shutil.disk_usage(out.parent).free
    if needed > free:
        raise ScenarioError(f"The samples take {needed:,} bytes, and {out.parent} has {free:,}. Send a smaller file.")

    from ..sweep.batches import borrowed_config, built  # after the checks, which need no TensorFlow

    counts = f"{size:,} bytes in {frames:,} frame(s) of {each * rate / grid.bandwidth:,.0f} samples"
    with borrowed_config(system), scratch_beside(out) as scratch:
        link, symbols = built(system), Path(scratch, "symbols")
        # The pulses of the first and last symbols need room.
        silence = bytes(0 if rate == grid.bandwidth else 8 * system.num_tx * reach_of(link.rolloff))
        with symbols.open("wb") as file:  # the peak is known only once all frames are made
            file.write(silence)
            for bits in _packets(source, packing, size, max(1, _SAMPLES_A_PIECE // each)):
                file.write(_samples(link, bits).astype("<c8").tobytes())
            file.write(silence)
        signal = raw_recording(symbols, FLOATS, system.num_tx)._replace(sample_rate=grid.bandwidth)
        signal = resampled(signal, rate, grid.bandwidth, link.rolloff)
        scale = _PEAK / max(float(np.abs(piece).max()) for piece in _pieces(signal))
        write_recording(out, (scale * piece for piece in _pieces(signal)), signal[:2], rate, counts, datatype)
    return (
        f"Saved {counts} in {' and '.join(map(str, files_of(out)))}, as {datatype}.\n"
        f"Send them at {rate:,.10g} samples a second, which takes {signal.num_samples / rate:.3g} s. "
        f"Their peak amplitude is {_PEAK}, and a symbol of unit energy has the amplitude {scale:.4g}."
    )
