"""Keeps matrix products in full single precision on a GPU.

From the Ampere generation on, TensorFlow by default rounds the inputs of float32 products to 10 bits (TF32). That adds
an error near -66 dB to each product, which a detector's solver amplifies into an error floor of several percent. The
setting belongs to the process and is read when a program is compiled, so it cannot be limited to our own products.
"""

import warnings

import tensorflow as tf

_FIRST_WITH_TF32 = (8, 0)  # the compute capability of Ampere


def _has_tf32() -> bool:
    details = map(tf.config.experimental.get_device_details, tf.config.list_physical_devices("GPU"))
    return any(one.get("compute_capability", _FIRST_WITH_TF32) >= _FIRST_WITH_TF32 for one in details)


def switch_off_tf32() -> None:
    """Switch TF32 off for the process, and say so on a machine where that changes anything."""
    if not tf.config.experimental.tensor_float_32_execution_enabled():
        return
    tf.config.experimental.enable_tensor_float_32_execution(False)
    if _has_tf32():
        warnings.warn(
            "sionna_otfs has switched TF32 off for this process, because its rounding would give the detectors a false "
            "error floor. Your own models now multiply in full float32 too, which can be slower. To avoid this "
            "message, first call tf.config.experimental.enable_tensor_float_32_execution(False).",
            stacklevel=3,
        )
