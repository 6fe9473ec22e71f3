"""OTFS with block-wise index modulation, as Keras layers for NVIDIA Sionna.

The public names are listed in ``__init__.pyi``. They load on first use, so that reading a scenario or asking for
help does not wait for TensorFlow.
"""

from typing import Any

import lazy_loader
import wrapt

from .core.stack import check_sionna, installed, protect_ray_tracer

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Unloaded:
    """Holds a class's place in Keras's registry, so that importing this package is enough to load a model."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return __getattr__(self.__name__).from_config(config)


def _announce_layers(keras: Any) -> None:
    for name in __all__:
        keras.saving.get_custom_objects().setdefault(f"{__name__}>{name}", _Unloaded(name))


for _version in installed("sionna", "sionna-no-rt").values():
    check_sionna(_version)
protect_ray_tracer()
wrapt.register_post_import_hook(_announce_layers, "keras")
