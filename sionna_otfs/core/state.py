"""Sionna's global state, and the random streams of a batch and of a user's code while it is built."""

import contextlib
import random
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config


@contextlib.contextmanager
def borrowed_state(precision: str | None = None, *, generators: bool = True) -> Iterator[None]:
    """Inside, Sionna has this `precision`. Afterwards it has its own again, and its generators go on where they were.

    Leave the `generators` alone while tracing, and wherever the draws that are made inside must count.
    """
    before = config.precision
    if generators:
        states = config.tf_rng.state.numpy(), config.np_rng.bit_generator.state, config.py_rng.getstate()
    config.precision = precision or before
    try:
        yield
    finally:
        if precision:
            config.precision = before
        if generators:
            config.tf_rng.reset(states[0])
            config.np_rng.bit_generator.state = states[1]
            config.py_rng.setstate(states[2])


@contextlib.contextmanager
def private_stream() -> Iterator[None]:
    """Inside, Sionna's generators give the same numbers every time, from a state that no `config.seed` reaches."""
    with borrowed_state():
        config.tf_rng.reset(np.random.SeedSequence(0).generate_state(3, np.uint64).view(np.int64))
        config.np_rng.bit_generator.state = np.random.default_rng([0, 1]).bit_generator.state
        config.py_rng.seed("probe")
        yield


@contextlib.contextmanager
def seeded(seed: int | list[int]) -> Iterator[None]:
    """Seed the generators of Python, NumPy, TensorFlow and Sionna, and afterwards let each go on as it would have."""
    words = [int(word) for word in np.random.SeedSequence(seed).generate_state(6)]
    with borrowed_state(), contextlib.ExitStack() as afterwards:
        afterwards.callback(random.setstate, random.getstate())
        afterwards.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        # TensorFlow does not give its state away. A draw from it seeds what follows, which is then as random as before.
        afterwards.callback(tf.random.set_seed, int(tf.random.uniform([], 0, 2**31 - 1, tf.int64)))
        random.seed(words[0])
        config.py_rng.seed(words[1])
        np.random.seed(words[2])  # noqa: NPY002
        config.np_rng.bit_generator.state = type(config.np_rng.bit_generator)(words[3]).state
        config.tf_rng.reset_from_seed(words[4])
        tf.random.set_seed(words[5])
        yield


def numpy_states() -> tuple[Any, ...]:
    """A value that changes with every draw from NumPy's global generator or from Sionna's."""
    legacy: Any = np.random.get_state()  # noqa: NPY002
    return config.np_rng.bit_generator.state, legacy[1].tobytes(), legacy[2:]


def _point(snr_db: float) -> tuple[int, ...]:
    return struct.unpack("<2I", struct.pack("<d", snr_db))


def reset_generator(seed: int, snr_db: float, batch: int) -> None:
    """Start the stream of one batch. It does not depend on the curve, so curves see the same channels.

    Seeds such as ``seed + batch`` would not do: they give one stream, shifted by four samples.
    """
    state = np.random.SeedSequence(seed, spawn_key=(*_point(snr_db), batch)).generate_state(3, np.uint64)
    config.tf_rng.reset(state.view(np.int64))


@contextlib.contextmanager
def batch_streams(seed: int, snr_db: float, batch: int) -> Iterator[None]:
    """`reset_generator`, and a stream of the batch's own in every other global generator."""
    with seeded([*_point(snr_db), batch, seed]):
        reset_generator(seed, snr_db, batch)
        yield
