"""Saves a model that holds a layer of each class: `python -m tests.saved_layers FILE`, with a release on the path."""

import sys

import keras
import numpy as np
from sionna.phy import config

import sionna_otfs as so
from tests.test_contract import GRID, LAYERS, SCHEME, SOURCES


@keras.saving.register_keras_serializable("tests")
class Holder(keras.Model):
    def __init__(self, parts, **kwargs):
        super().__init__(**kwargs)
        self.parts, self.built = dict(parts), True

    def get_config(self):
        return {"parts": keras.saving.serialize_keras_object(dict(self.parts))}

    @classmethod
    def from_config(cls, config):
        return cls(keras.saving.deserialize_keras_object(config["parts"]))


def layers():
    """By name. Each weight has a value that no new layer has."""
    words = so.CodebookScheme(GRID, so.IndexModulation(GRID, "unit", 2, 1).codebook())
    channel = so.GaussianTDL("TDL-A", 1e-7, 4e9, 30.0)
    link = {"precursor": 0, "csi": so.GaussianCSIError(-20), "before_channel": [so.PowerAmplifier(6.0)]}
    found = {name: cls(*arguments, **options) for name, (cls, arguments, options, *_) in LAYERS.items()}
    found |= {name: make() for name, (make, _) in SOURCES.items()}
    found |= {
        "points": so.IMMapper(SCHEME, constellation=so.TrainableConstellation()),
        "codebook": so.Link(words, channel, so.EPDetector(words, constellation=so.TrainableCodebook(words)), **link),
    }
    for layer in found.values():
        for weight in layer.trainable_weights:
            weight.assign(np.random.default_rng(0).normal(size=weight.shape))
    return found


if __name__ == "__main__":
    config.seed = 1
    Holder(layers()).save(sys.argv[1])
