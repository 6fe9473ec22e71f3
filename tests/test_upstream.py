"""Each private part of Sionna, Keras and Dr.Jit that the package relies on, where no public one would do.

A failure here means that a new version has changed it. The test's docstring names the code to adapt.
"""

import importlib.util
import inspect
import os
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import CIRDataset, gen_single_sector_topology, tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import sionna_otfs as so
from sionna_otfs.channel.sionna_models import draws
from sionna_otfs.core import stack
from sionna_otfs.sweep.plugins import recipe

CARRIER = 2.99792458e9  # 1 m/s is 10 Hz


def antennas():
    return [tr38901.Antenna("single", "V", "omni", CARRIER) for _ in range(2)]


def test_the_speeds_of_tdl_and_cdl():
    """sionna_models/draws.py: _max_doppler, _max_speed and _cir_sampler._lambda_0."""
    speeds = {"min_speed": 3.0, "max_speed": 20.0}
    for model in (
        tr38901.TDL("A", 1e-7, CARRIER, **speeds),
        tr38901.CDL("A", 1e-7, CARRIER, *antennas(), "uplink", **speeds),
    ):
        assert draws.max_doppler_of(model) == pytest.approx(200)


def test_the_topology_of_a_system_level_model():
    """sionna_models/draws.py: _scenario, _lsp, _always_generate_lsp and the two samplers."""
    model = tr38901.UMi(CARRIER, "low", *antennas(), "uplink", always_generate_lsp=False)
    with pytest.raises(ValueError, match="no topology yet"):
        draws.topology_of(model)
    model.set_topology(*gen_single_sector_topology(3, 1, "umi", min_ut_velocity=7.0, max_ut_velocity=7.0))
    assert draws.fastest_doppler(model) == pytest.approx(70, rel=1e-5) and model._always_generate_lsp is False
    picked = draws.with_rows(model, tf.constant([2, 2, 0, 1, 0]))
    np.testing.assert_array_equal(picked._lsp.ds, tf.gather(model._lsp.ds, [2, 2, 0, 1, 0]))
    # Any other part that knew the topology would still have its three rows.
    holders = {name for name, part in vars(model).items() if "_scenario" in getattr(part, "__dict__", ())}
    assert holders == {"_lsp_sampler", "_ray_sampler"}
    assert len(draws.topology_of(picked)) == len(picked(1, 1, 1e6)[0]) == 5


def test_the_parts_of_a_dataset_and_of_sionnas_configuration():
    """sionna_models/adapter.py and sweep/plugins.py: _cir_generator, _dataset, and the random generators."""

    def generator():
        yield np.ones([1, 2, 3, 4, 5, 6], np.complex64), np.zeros([1, 3, 5], np.float32)

    _, (_, found, sizes, others) = recipe(CIRDataset(generator, 7, 1, 2, 3, 4, 5, 6))
    assert (found, sizes) == (generator, [1, 2, 3, 4, 5, 6])
    assert all(isinstance(value, str | int | None) for value in others.values()), "a new part may not be picklable"
    for name in ("tf_rng", "np_rng", "py_rng"):
        assert recipe(getattr(config, name))[1] == (f"sionna.phy:config.{name}",)


def test_the_body_of_the_ldpc_decoders_loop():
    """link/ldpc.py overrides _bp_iter, which must be called for each iteration and hand on the limit."""
    names = list(inspect.signature(LDPC5GDecoder._bp_iter).parameters)
    assert names == ["self", "msg_v2c", "msg_c2v", "llr_ch", "x_hat", "it", "num_iter"]
    calls = []

    class Counting(LDPC5GDecoder):
        def _bp_iter(self, *state):
            *rest, it, limit = super()._bp_iter(*state)
            calls.append(int(it))
            return *rest, limit if len(calls) == 2 else it, limit

    Counting(LDPC5GEncoder(20, 40), num_iter=5)(tf.ones([1, 40]))
    assert calls == [1, 2]


def test_keras_leaves_a_layers_arguments_alone():
    """core/layer.py sets _convert_input_args and _allow_non_tensor_positional_args."""
    assert {"_convert_input_args", "_allow_non_tensor_positional_args"} <= vars(keras.layers.Layer()).keys()
    seen = []

    class Seeing(so.Layer):
        def call(self, *arguments):
            seen.extend(arguments)

    Seeing()(64, values := np.array([0.1]))
    assert seen[0] == 64 and isinstance(seen[0], int) and seen[1] is values


def test_keras_loads_a_layer_through_the_hooks_placeholder(monkeypatch):
    """__init__.py registers placeholders once Keras is imported, so that loading needs no layer to be imported."""
    stored, registry = keras.saving.serialize_keras_object(so.FixedPaths(2, 0, 0)), keras.saving.get_custom_objects()
    assert isinstance(registry["sionna_otfs>run_scenario"], so._Unloaded), "the hook has not run"
    monkeypatch.setitem(registry, "sionna_otfs>FixedPaths", so._Unloaded("FixedPaths"))
    assert keras.saving.deserialize_keras_object(stored | {"module": "sionna_otfs.since_moved"}).gain == 2


@pytest.mark.skipif(not hasattr(os, "RTLD_DEEPBIND"), reason="The hook is for Linux.")
def test_drjit_takes_the_llvm_that_the_hook_names(monkeypatch):
    """core/stack.py acts when drjit is imported, and names a library in the environment."""
    (hook,), loaded = (one for one in sys.meta_path if isinstance(one, stack._BeforeDrJit)), []
    with monkeypatch.context() as patch:
        patch.setattr(stack.ctypes, "CDLL", lambda *arguments: loaded.append(arguments))
        patch.setattr(stack.os, "environ", {})
        hook.find_spec("drjit")
        assert loaded == [(os.environ["DRJIT_LIBLLVM_PATH"], os.RTLD_DEEPBIND)]
    libraries = Path(importlib.util.find_spec("drjit").origin).parent.glob("libdrjit-core*")
    assert any(b"DRJIT_LIBLLVM_PATH" in path.read_bytes() for path in libraries)
