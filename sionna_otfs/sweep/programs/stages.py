"""A link as three programs: the transmitter and channel, the receiver, and the comparison of the two ends.

Curves share whichever of them are alike. The receiver's costly solver is a further program, which is compiled only
when a frame needs it, and is given only those frames.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from ...channel.taps import by_sample, by_tap
from ...core.programs import Program, program
from ...link.base import BaseLink, Decided, Fading, Frames

Sent = tuple[Any, ...]  # the `Frames`, the `Known` and, for the comparison, the `Fading`


def _packed(*parts: Any) -> Sent:
    """With the taps in the layout in which they are made and used, and only once where the parts have the same."""
    first = parts[0].h
    return tuple(x._replace(h=None if number and x.h is first else by_tap(x.h)) for number, x in enumerate(parts))


def _unpacked(sent: Sent) -> Sent:
    taps = [None if x.h is None else by_sample(x.h) for x in sent]
    return tuple(x._replace(h=taps[0] if h is None else h) for x, h in zip(sent, taps))


def _each(function: Callable[..., Any], *structures: Any) -> Any:
    return tf.nest.map_structure(lambda *x: None if x[0] is None else function(*x), *structures)


class StagedLink:
    """Simulates batches of `size` frames. `compare` makes the result from the frames, the fading and the decisions."""

    def __init__(
        self,
        link: BaseLink,
        size: int,
        compare: Callable[[Frames, Fading, Decided], Any],
        *,
        is_weighted: bool,
        needs_llrs: bool,
        autograph: bool,
    ) -> None:
        self._link, self._needs_llrs, self._autograph = link, needs_llrs, autograph
        first, *self._attempts = link.attempts()
        self._later: dict[int, Program] = {}

        def send(snr_db: tf.Tensor) -> Sent:
            frames, fading = link.draw(size, snr_db, is_weighted)
            sent = _packed(frames, link.known(frames, fading), fading)
            return _each(lambda x: tf.ensure_shape(x, [size, *x.shape[1:]]) if x.shape[0] is None else x, sent)

        def finish(sent: Sent, decided: Decided) -> Any:
            frames, _, fading = _unpacked(sent)
            return compare(frames, fading, decided)

        self._send = program(send, tf.TensorSpec([], tf.float64), autograph=autograph)
        self._receive = program(partial(self._decided, first.solver), self._send.outputs[:2], autograph=autograph)
        self._finish = program(finish, self._send.outputs, self._receive.outputs, autograph=autograph)

    def _decided(self, solver: Any, received: Sent) -> Decided:
        frames, known = _unpacked(received)
        decided = self._link.decide(frames, known, self._needs_llrs, solver)
        return decided if self._needs_llrs else decided._replace(llrs=None)

    def _later_program(self, number: int) -> Program:
        def decided(received: Sent, indices: tf.Tensor) -> Decided:
            return self._decided(self._attempts[number].solver, _each(lambda x: tf.gather(x, indices), received))

        if number not in self._later:
            attempt, start = self._attempts[number], time.perf_counter()
            indices = tf.TensorSpec([attempt.num_frames], tf.int32)
            self._later[number] = program(decided, self._send.outputs[:2], indices, autograph=self._autograph)
            Program.seconds_compiling += time.perf_counter() - start
        return self._later[number]

    def _solved(self, number: int, received: Sent, decided: Decided, unsolved: np.ndarray) -> Decided:
        """`decided`, with the result of a later attempt for the frames of these indices."""
        run, count = self._later_program(number), self._attempts[number].num_frames
        decided = _each(np.array, decided)
        for start in range(0, unsolved.size, count):
            indices = tf.constant(np.resize(unsolved[start : start + count], count), tf.int32)
            run.warm_up(received, indices)
            found = _each(np.asarray, run(received, indices))
            is_finite = ~np.isnan(found.bits_hat).reshape(count, -1).any(axis=1)  # if not, the frame stays unsolved
            for old, new in zip(decided, found):
                if old is not None:
                    old[indices.numpy()[is_finite]] = new[is_finite]
        return _each(tf.constant, decided)

    def __call__(self, snr_db: float, num_frames: int) -> Any:
        """The result for a whole batch, of which only the first `num_frames` frames are sure to be solved."""
        sent = self._send(tf.constant(snr_db, tf.float64))
        decided = self._receive(sent[:2])
        for number in range(len(self._attempts)):
            if (unsolved := np.flatnonzero(decided.unsolved.numpy()[:num_frames])).size:
                decided = self._solved(number, sent[:2], decided, unsolved)
        return self._finish(sent, decided)
