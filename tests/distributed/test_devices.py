import json

import jax
import numpy as np
import pytest
from processes import run
from simulated import normal_series

import numpyro_tpsmooth as tps

THREE_DEVICES = """
    import json
    import jax, numpy as np
    from simulated import normal_series
    import numpyro_tpsmooth as tps
    from numpyro_tpsmooth.distributed import devices
    from numpyro_tpsmooth.markov.forward_backward import forward_backward_in_logs

    jax.config.update("jax_num_cpu_devices", 4)
    chosen, used, plain = jax.devices()[1:], [], devices._compiled

    def watched(function, mesh):
        def call(*arguments):
            results = plain(function, mesh)(*arguments)
            shards = jax.tree.leaves(results)[-1].addressable_shards
            inputs = max(jax.tree.leaves(arguments), key=lambda array: array.size)
            distinct = len({lane.tobytes() for lane in np.asarray(inputs)})
            used.append((id(function), sorted(shard.device.id for shard in shards), distinct))
            return results
        return call

    devices._compiled = watched
    table = normal_series(2, (4500, 1, 300, 2000, 2600), missing=0.1)
    model = tps.HMM(2, {"y": tps.Normal()}, 's(x, bs="cr", k=4)', track="track")
    fits = [model.fit(table, devices=chosen)]
    count = len(used)
    fits.append(model.fit(table))
    after = len(used) - count
    programs = len({name for name, _, distinct in used if distinct > 1})
    chain = fits[1]._objective.evaluation_at(fits[1]._estimate.record.vector).chain
    with devices.on_devices(chosen):
        in_logs = forward_backward_in_logs(chain)
    pairs = zip(in_logs, forward_backward_in_logs(chain))
    print(json.dumps({
        "numbers": [[f.log_likelihood, f.reml, f.edf, *f._coefficients] for f in fits],
        "places": [places for _, places, _ in used],
        "programs": programs,
        "after": after,
        "in_logs": max(np.abs(a - b).max() for a, b in pairs if a is not None),
    }))
"""


@pytest.mark.study
def test_three_devices_give_the_fit_of_one():
    results = json.loads(run(THREE_DEVICES))
    np.testing.assert_allclose(*results["numbers"], atol=1e-7)
    assert all(places == [1, 2, 3] for places in results["places"])
    # The density's two derivatives, the two recursions and the Hessian's products.
    assert results["programs"] == 5
    assert results["after"] == 0
    assert results["in_logs"] < 1e-10


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (2, "list of JAX devices"),
        ([], "list of JAX devices"),
        (["cpu"], "list of JAX devices"),
        (None, "more than once"),
    ],
)
def test_what_is_no_list_of_devices_is_refused(devices, message):
    with pytest.raises(tps.InputError, match=message):
        tps.HMM(2, {"y": tps.Normal()}).fit(
            normal_series(), devices=2 * jax.devices() if devices is None else devices
        )
