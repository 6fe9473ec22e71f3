"""Runs a function over a batch a few frames at a time, compiled with XLA.

Small chunks keep a frame's working set in the cache, bound the memory, and let each chunk stop iterating
when its own frames are done. The gradient recomputes one chunk at a time, so it stores nothing either.
"""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .programs import program

Tensors = dict[str, tf.Tensor]

# A GPU needs much work for each kernel that it launches. This factor is not tuned on one. It makes a chunk half of a
# sweep's default batch.
_ON_GPU = 32
_BLOCK_FRAMES, _BLOCK_VALUES = (
    256,
    2**20,
)  # of an eager call's block. Calling and padding it then take about a millisecond


def frames_per_chunk(budget: int, of_frame: int, most: int = 16) -> int:
    """The default for this device. On a CPU a chunk holds `budget` values, and at `most` that many frames."""
    factor = _ON_GPU if tf.config.get_visible_devices("GPU") else 1
    return max(1, min(factor * most, factor * budget // of_frame))


def _map(function: Callable[[Any], Any], inputs: Any, chunk_size: int, count: Any = None) -> Any:
    """Apply `function` to chunks of `inputs`. Results keep a leading axis of chunks.

    With a `count`, only the chunks that hold the first so many frames are computed, and the others are zeros.
    """
    batch = tf.shape(tf.nest.flatten(inputs)[0])[0]
    num_chunks = (batch + chunk_size - 1) // chunk_size

    def split(x: tf.Tensor) -> tf.Tensor:
        if chunk_size > 1:
            x = tf.pad(x, [[0, num_chunks * chunk_size - batch]] + [[0, 0]] * (x.shape.rank - 1))
        return tf.reshape(x, [num_chunks, chunk_size, *x.shape[1:]])

    specs = tf.nest.map_structure(lambda x: tf.TensorSpec([chunk_size, *x.shape[1:]], x.dtype), inputs)
    traced = tf.function(functools.partial(function), autograph=False).get_concrete_function(specs)
    signature = tf.nest.map_structure(tf.TensorSpec.from_tensor, traced.structured_outputs)
    chunks = tf.nest.map_structure(split, inputs)
    if count is None:
        return tf.map_fn(traced, chunks, fn_output_signature=signature)

    def step(index: tf.Tensor, results: Any) -> tuple[tf.Tensor, Any]:
        found = traced(tf.nest.map_structure(lambda x: tf.gather(x, index), chunks))
        return index + 1, tf.nest.map_structure(
            lambda old, new: tf.tensor_scatter_nd_update(old, [[index]], new[None]), results, found
        )

    empty = tf.nest.map_structure(lambda x: tf.zeros([num_chunks, *x.shape], x.dtype), signature)
    return tf.while_loop(lambda index, _: index * chunk_size < count, step, (0, empty))[1]


def _join(chunks: Any, like: Any) -> Any:
    batch = tf.shape(tf.nest.flatten(like)[0])[0]
    return tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *x.shape[2:]])[:batch], chunks)


def in_chunks(function: Callable[[Any], Any], frames: Any, chunk_size: int, count: Any = None) -> Any:
    """`function` over a batch or its first `count` frames, within the caller's graph. Zeros fill the last chunk."""
    return _join(_map(function, frames, chunk_size, count), frames)


def _specs(arguments: Any, batch: int | None) -> list[dict[str, tf.TensorSpec]]:
    """Of arguments like these, with that batch size for those that are marked True."""
    return [
        {name: tf.TensorSpec([batch, *x.shape[1:]] if batched else x.shape, x.dtype) for name, x in tensors.items()}
        for tensors, batched in arguments
    ]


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

    def _forward(
        self, size: int, count: Any, frames: Tensors, shared: Tensors, **options: Any
    ) -> tuple[Tensors, Tensors]:
        return in_chunks(lambda chunk: self._function(chunk, shared, **options), frames, size, count), {}

    def _backward(
        self,
        size: int,
        count: Any,
        frames: Tensors,
        shared: Tensors,
        upstream: Tensors,
        result: Tensors,
        **options: Any,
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

        by_frame, by_chunk = _map(gradients, (frames, upstream, result), size, count)
        return _join(by_frame, frames), {name: tf.reduce_sum(x, 0) for name, x in by_chunk.items()}

    def _run(self, function: Callable[..., Any], *arguments: tuple[Tensors, bool], **options: Any) -> Any:
        """The results for each frame, and those that are summed over the frames."""
        # Without stop_gradient, a tape would ask XLA to hand out every loop's history.
        arguments = tuple((tf.nest.map_structure(tf.stop_gradient, own), batched) for own, batched in arguments)
        shapes = [(name, *x.shape[batched:]) for tensors, batched in arguments for name, x in tensors.items()]
        key, batch = (function.__name__, *shapes, *options.items()), next(iter(arguments[0][0].values())).shape[0]
        if tf.executing_eagerly():
            return self._in_blocks(functools.partial(function, self._chunk_size, **options), key, arguments, batch)
        size = min(self._chunk_size, batch or self._chunk_size)  # a graph with fewer frames need not fill a chunk up
        if (size, key) not in self._cache:
            # The partial stops TensorFlow from counting all detectors as one function that is traced too often.
            own = functools.partial(function, size, None, **options)
            self._cache[size, key] = tf.function(
                own, input_signature=_specs(arguments, None), jit_compile=True, autograph=False
            )
        return self._cache[size, key](*(tensors for tensors, _ in arguments))

    def _in_blocks(self, function: Callable[..., Any], key: Any, arguments: Any, batch: int) -> Any:
        """XLA compiles each shape anew. So eager calls of any batch size share one program, for a block of frames."""
        values = sum(x.shape[1:].num_elements() for tensors, batched in arguments if batched for x in tensors.values())
        block = self._chunk_size * max(1, min(_BLOCK_FRAMES, _BLOCK_VALUES // values) // self._chunk_size)
        if key not in self._cache:
            self._cache[key] = program(function, tf.TensorSpec([], tf.int32), *_specs(arguments, block))

        def part(start: int, x: tf.Tensor) -> tf.Tensor:
            x = x[start : start + block]
            return x if len(x) == block else tf.pad(x, [[0, block - len(x)]] + [[0, 0]] * (x.shape.rank - 1))

        by_frame, sums = zip(
            *(
                self._cache[key](
                    tf.constant(min(block, batch - start)),
                    *(
                        tf.nest.map_structure(functools.partial(part, start), x) if batched else x
                        for x, batched in arguments
                    ),
                )
                for start in range(0, max(batch, 1), block)
            )
        )
        by_frame = tf.nest.map_structure(lambda *x: tf.concat(x, axis=0)[:batch], *by_frame)
        return by_frame, tf.nest.map_structure(lambda *x: tf.add_n(x), *sums)

    def __call__(self, frames: Tensors, shared: Tensors, **options: Any) -> Tensors:
        names: list[str] = []

        @tf.custom_gradient
        def run(*flat: tf.Tensor) -> Any:
            own_frames, own_shared = tf.nest.pack_sequence_as((frames, shared), flat)
            outputs, _ = self._run(self._forward, (own_frames, True), (own_shared, False), **options)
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
