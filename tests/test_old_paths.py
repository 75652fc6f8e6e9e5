"""Programs and pickles name some classes by their modules, so those paths must go on working."""

import importlib

import pytest

PATHS = """
    inference.efs.EFSResult inference.laplace.LaplaceCheck results.summary.Summary
    results.simulation.PredictiveCheck formula.designs.Design formula.designs.Term
    families.maker.family results.fit.restored storage.snapshot.Snapshot hmm.HMM
    model.specification.Periodic
""".split()  # noqa: SIM905


@pytest.mark.parametrize("path", PATHS)
def test_a_released_path_still_imports(path):
    module, name = path.rsplit(".", 1)
    assert getattr(importlib.import_module(f"numpyro_tpsmooth.{module}"), name).__name__ == name
