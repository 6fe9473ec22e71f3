"""Runs a function over a batch a few frames at a time, compiled with XLA.

Small chunks keep a frame's working set in the cache, bound the memory, and let each chunk stop iterating
when its own frames are done. The gradient recomputes one chunk at a time, so it stores nothing either.
"""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

Tensors = dict[str, tf.Tensor]

# A GPU needs much work for each kernel that it launches. This factor is not tuned on one. It makes a chunk half of a
# sweep's default batch.
_ON_GPU = 32


def frames_per_chunk(budget: int, of_frame: int, most: int = 16) -> int:
    """The default for this device. On a CPU a chunk holds `budget` values, and at `most` that many frames."""
    factor = _ON_GPU if tf.config.get_visible_devices("GPU") else 1
    return max(1, min(factor * most, factor * budget // of_frame))


def _map(function: Callable[[Any], Any], inputs: Any, chunk_size: int) -> Any:
    """Apply `function` to chunks of `inputs`. Results keep a leading axis of chunks."""
    batch = tf.shape(tf.nest.flatten(inputs)[0])[0]
    num_chunks = (batch + chunk_size - 1) // chunk_size

    def split(x: tf.Tensor) -> tf.Tensor:
        if chunk_size > 1:
            x = tf.pad(x, [[0, num_chunks * chunk_size - batch]] + [[0, 0]] * (x.shape.rank - 1))
        return tf.reshape(x, [num_chunks, chunk_size, *x.shape[1:]])

    specs = tf.nest.map_structure(lambda x: tf.TensorSpec([chunk_size, *x.shape[1:]], x.dtype), inputs)
    traced = tf.function(functools.partial(function), autograph=False).get_concrete_function(specs)
    signature = tf.nest.map_structure(tf.TensorSpec.from_tensor, traced.structured_outputs)
    return tf.map_fn(traced, tf.nest.map_structure(split, inputs), fn_output_signature=signature)


def _join(chunks: Any, like: Tensors) -> Any:
    batch = tf.shape(next(iter(like.values())))[0]
    return tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *x.shape[2:]])[:batch], chunks)


def in_chunks(function: Callable[[Tensors], Any], frames: Tensors, chunk_size: int) -> Any:
    """`function` over a batch, within the caller's graph. The last chunk is filled with zeros."""
    return _join(_map(function, frames, chunk_size), frames)


def _compiled(function: Callable[..., Any], *arguments: tuple[Tensors, bool]) -> Any:
    """`function` under XLA for arguments like these, those marked True with any batch size."""
    signature = [
        {name: tf.TensorSpec([None, *x.shape[1:]] if batched else x.shape, x.dtype) for name, x in tensors.items()}
        for tensors, batched in arguments
    ]
    # The partial stops TensorFlow from counting all detectors as one function that is traced too often.
    return tf.function(functools.partial(function), input_signature=signature, jit_compile=True, autograph=False)


class Chunked:
    """``function(frames, shared, **options)`` over any batch.

    `frames` and the result are dictionaries of tensors that lead with the batch axis. `shared` holds what
    is the same for all frames, such as trainable weights. Each value of the `options` is compiled by itself.

    The gradient runs `function` again. If `for_gradient` is given, it runs ``for_gradient(frames, shared, result)`` in
    its place, which can skip work by reading the result of the first run.
    """

    def __init__(
        self,
        function: Callable[..., Tensors],
        chunk_size: int,
        for_gradient: Callable[..., Tensors] | None = None,
    ) -> None:
        self._function, self._chunk_size, self._for_gradient = function, chunk_size, for_gradient
        self._cache: dict[Any, Any] = {}

    def _forward(self, size: int, frames: Tensors, shared: Tensors, **options: Any) -> Tensors:
        return in_chunks(lambda chunk: self._function(chunk, shared, **options), frames, size)

    def _backward(
        self, size: int, frames: Tensors, shared: Tensors, upstream: Tensors, result: Tensors, **options: Any
    ) -> tuple[Tensors, Tensors]:
        def gradients(chunk: tuple[Tensors, Tensors, Tensors]) -> tuple[Tensors, Tensors]:
            sources = chunk[0], {name: tf.identity(x) for name, x in shared.items()}
            again = self._for_gradient
            outputs = again(*sources, chunk[2], **options) if again else self._function(*sources, **options)
            names = [name for name in chunk[1] if name in outputs]
            found = tf.gradients(
                [outputs[name] for name in names], tf.nest.flatten(sources), [chunk[1][name] for name in names]
            )
            dense = [
                tf.zeros_like(x) if gradient is None else tf.ensure_shape(tf.convert_to_tensor(gradient), x.shape)
                for x, gradient in zip(tf.nest.flatten(sources), found)
            ]
            return tf.nest.pack_sequence_as(sources, dense)

        by_frame, by_chunk = _map(gradients, (frames, upstream, result), size)
        return _join(by_frame, frames), {name: tf.reduce_sum(x, 0) for name, x in by_chunk.items()}

    def _run(self, function: Callable[..., Any], *arguments: tuple[Tensors, bool], **options: Any) -> Any:
        shapes = [(name, *x.shape[batched:]) for tensors, batched in arguments for name, x in tensors.items()]
        # A graph with fewer frames than a chunk need not fill it up.
        known = None if tf.executing_eagerly() else next(iter(arguments[0][0].values())).shape[0]
        size = min(self._chunk_size, known or self._chunk_size)
        key = (function.__name__, size, *shapes, *options.items())
        if key not in self._cache:
            self._cache[key] = _compiled(functools.partial(function, size, **options), *arguments)
        # Without stop_gradient, a tape would ask XLA to hand out every loop's history.
        return self._cache[key](*(tf.nest.map_structure(tf.stop_gradient, tensors) for tensors, _ in arguments))

    def __call__(self, frames: Tensors, shared: Tensors, **options: Any) -> Tensors:
        names: list[str] = []

        @tf.custom_gradient
        def run(*flat: tf.Tensor) -> Any:
            own_frames, own_shared = tf.nest.pack_sequence_as((frames, shared), flat)
            outputs = self._run(self._forward, (own_frames, True), (own_shared, False), **options)
            names.extend(outputs)

            def gradient(*upstream: tf.Tensor | None) -> list[tf.Tensor]:
                given = {
                    name: tf.ensure_shape(tf.convert_to_tensor(x), outputs[name].shape)
                    for name, x in zip(names, upstream)
                    if x is not None and not outputs[name].dtype.is_integer
                }
                result = outputs if self._for_gradient else {}
                arguments = (own_frames, True), (own_shared, False), (given, True), (result, True)
                return tf.nest.flatten(self._run(self._backward, *arguments, **options))

            return list(outputs.values()), gradient

        values = run(*tf.nest.flatten((frames, shared)))
        batch = next(iter(frames.values())).shape[0]
        return {name: tf.ensure_shape(x, [batch, *x.shape[1:]]) for name, x in zip(names, values)}
