import copy
import io
import json
import pickle
import zipfile
from dataclasses import dataclass, fields, replace
from pathlib import Path

import joblib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import processes
import pytest
import saved_cases
from family_cases import Gumbel
from numpyro.distributions.transforms import AffineTransform
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.families import Family, Law
from numpyro_tpsmooth.storage import archive, codec
from numpyro_tpsmooth.storage.fits import write_fit
from numpyro_tpsmooth.storage.models import pack_model, unpack_arguments
from numpyro_tpsmooth.storage.snapshot import restore, snapshot
from numpyro_tpsmooth.storage.tags import CLASSES, PRIORS, TAGS

FORMAT_1 = Path(__file__).parent / "format_1"
DOCUMENT = "numpyro_tpsmooth.json"


@pytest.fixture(scope="module")
def fit():
    return saved_cases.periodic()


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.tps"
    fit.save(path)
    return path


def assert_same(fit, other):
    assert type(other) is tps.Fit
    assert type(other.model) is tps.HMM
    assert str(other.summary()) == str(fit.summary())
    rows = fit._binding.frame[:12]
    for ask in (
        lambda f: f.predict("transitions", rows),
        lambda f: f.predict("periodic", rows, cycle="hour"),
        lambda f: f.decode().to_frame(),
        lambda f: f.state_probs(),
        lambda f: f.simulate(seed=1, state="drawn"),
        lambda f: f.trace,
    ):
        pd.testing.assert_frame_equal(ask(other), ask(fit), check_exact=True)
    assert (other.reml, other.corrected_aic) == (fit.reml, fit.corrected_aic)


def rewritten(path, target, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


@pytest.mark.study
def test_a_loaded_fit_is_the_same_to_the_last_bit(fit, path):
    assert_same(fit, tps.load(path))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::numpyro_tpsmooth.ModelWarning")
def test_another_process_draws_the_same_sample_even_in_64_bit_mode(tmp_path):
    fit = tps.HMM(2, {"y": tps.Normal()}, 's(x, bs="cr", k=4) + z').fit(normal_series())
    fit.save(tmp_path / "fit.tps")
    code = """
        import sys, warnings, numpy as np, numpyro_tpsmooth as tps
        warnings.simplefilter("ignore", tps.ModelWarning)
        fit = tps.load(sys.argv[1] + "/fit.tps")
        posterior = fit.sample(5, 1, warmup=10, log_likelihood=False)
        np.save(sys.argv[1] + "/draws.npy", fit._draws(posterior))
    """
    here = fit._draws(fit.sample(5, 1, warmup=10, log_likelihood=False))
    processes.run(code, tmp_path, JAX_ENABLE_X64="1")
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), here)
    assert len(pickle.dumps(fit)) < 60_000


@pytest.mark.study
def test_fits_and_models_pickle_without_their_caches(fit, tmp_path):
    size = len(pickle.dumps(fit))
    assert fit._density is not None
    assert_same(fit, pickle.loads(pickle.dumps(fit)))
    assert len(pickle.dumps(fit)) == pytest.approx(size, rel=0.05)
    joblib.dump((fit, fit.model), tmp_path / "both")
    thawed, model = joblib.load(tmp_path / "both")
    assert thawed.edf == copy.deepcopy(fit).edf == fit.edf
    assert model.fit(fit._binding.frame, method="reml").reml == pytest.approx(fit.reml, abs=1e-8)


def test_other_working_coordinates_would_not_matter(fit):
    saved = snapshot(fit._binding, fit._estimate, fit._start_counts)
    working = saved.found["working"]
    other = working | {"vector": 2 * working["vector"], "tilt": 0 * working["tilt"]}
    again = tps.Fit(*restore(saved._replace(found={**saved.found, "working": other})))
    np.testing.assert_allclose(again._coefficients, fit._coefficients, rtol=1e-10)
    np.testing.assert_allclose(
        again._estimate.point.log_det_gradient, fit._estimate.point.log_det_gradient, atol=1e-10
    )
    assert again.corrected_aic == pytest.approx(fit.corrected_aic, abs=1e-6)


def test_a_fit_that_failed_still_says_so(tmp_path):
    with pytest.warns(tps.ModelWarning, match="did not converge"):
        fit = tps.HMM(2, {"y": tps.Normal()}, 's(hour, bs="cr")').fit(normal_series(), max_rounds=1)
    fit.save(tmp_path / "fit")
    loaded = tps.load(tmp_path / "fit")
    assert not loaded.converged
    assert loaded._concerns == fit._concerns


@pytest.mark.parametrize("name", saved_cases.FITS)
def test_files_of_format_1_open_for_good(name):
    found = saved_cases.outputs(tps.load(FORMAT_1 / f"{name}.tps", **saved_cases.OWN))
    for key, expected in json.loads((FORMAT_1 / f"{name}.json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-5, atol=1e-8, err_msg=key)


def test_every_class_has_a_tag_and_the_kept_files_use_each():
    def leaves(kind):
        ours = [k for k in kind.__subclasses__() if k.__module__.startswith("numpyro_tpsmooth")]
        return {leaf for k in ours for leaf in leaves(k)} or {kind}

    assert leaves(Family) | leaves(Law) <= TAGS.keys()
    kept = (archive.read(path, "fit")[0]["objects"] for path in FORMAT_1.glob("*.tps"))
    assert {tag for objects in kept for node in objects for tag in node} == CLASSES.keys()
    assert all(field.init for kind in TAGS for field in fields(kind))


@pytest.mark.parametrize(
    "family",
    [
        tps.Categorical([{"a": 0.2, "b": 0.8}, "s(x)"]),
        tps.Dirichlet({"a": [1.0, None], "b": "x"}),
        tps.ZeroInflated(tps.Binomial([0.5, None], trials=4), zero_mass="x"),
        Gumbel(loc=[0, "x"]),
    ],
    ids=repr,
)
def test_settings_come_back(family):
    assert codec.decode(*codec.encode(family), {"Gumbel": Gumbel.source}) == family


@pytest.mark.study
def test_own_code_is_passed_again_and_checked(tmp_path):
    path, table = tmp_path / "fit", normal_series()
    priors = {"transitions": dist.TransformedDistribution(dist.Normal(), AffineTransform(-1, 2))}
    model = tps.HMM(2, {"y": tps.Normal()}, "f(z)", functions={"f": np.tanh}, priors=priors)
    fit = model.fit(table)
    fit.save(path)
    assert tps.load(path, functions={"f": np.tanh}, priors=priors).reml == fit.reml
    for given, message in [
        ({"priors": priors}, "own function f"),
        ({"functions": {"f": np.tanh}}, "prior for 'transitions'"),
        ({"functions": {"f": np.sin}, "priors": priors}, "no longer give the likelihood"),
        ({"functions": {"f": np.tanh}, "priors": {"transitions": dist.Normal()}}, "no longer"),
        ({"families": [Gumbel]}, "must map names"),
        ({"families": {"Gumbel": Gumbel()}}, "uncalled"),
    ]:
        with pytest.raises(tps.InputError, match=message):
            tps.load(path, **given)
    with pytest.raises(tps.InputError, match=r"families=\{'Gumbel': tps.family"):
        tps.load(FORMAT_1 / "every_family.tps")
    other = replace(Gumbel, source=replace(Gumbel.source, parameters=("scale", "loc")))
    with pytest.raises(tps.InputError, match="other links"):
        tps.load(FORMAT_1 / "every_family.tps", families={"Gumbel": other})


@pytest.mark.parametrize("kind", PRIORS)
def test_priors_come_back(kind):
    prior = getattr(dist, kind)(*[3.5, 0.3, 1.7][: len(PRIORS[kind])])
    assert set(PRIORS[kind]) == set(prior.arg_constraints)
    model = tps.HMM(2, {"y": tps.Normal()}, priors={"transitions": prior})
    back = unpack_arguments(pack_model(model), {})["priors"]["transitions"]
    assert type(back) is type(prior)
    assert all(getattr(back, name) == getattr(prior, name) for name in PRIORS[kind])


def test_objects_in_the_table_are_kept_as_text(tmp_path):
    @dataclass(frozen=True)
    class Tag:
        number: int

    table = normal_series(lengths=(200, 200))
    table["tag"] = table["track"].map(Tag)
    fit = tps.HMM(2, {"y": tps.Normal()}, track="tag").fit(table)
    with pytest.warns(tps.ModelWarning, match="column 'tag' were saved as their text"):
        fit.save(tmp_path / "fit")
    assert tps.load(tmp_path / "fit").log_likelihood == fit.log_likelihood


def test_a_file_cut_anywhere_is_refused(path, tmp_path):
    whole = path.read_bytes()
    for size in [0, 2, *range(10, len(whole), 397), len(whole) - 1]:
        (tmp_path / "cut").write_bytes(whole[:size])
        with pytest.raises(tps.InputError, match="cut short"):
            tps.load(tmp_path / "cut")


@pytest.mark.study
def test_a_changed_byte_is_refused_or_harmless(path, tmp_path):
    whole, (content, arrays) = path.read_bytes(), archive.read(path, "fit")
    for place in range(5, len(whole), 101):
        (tmp_path / "bad").write_bytes(
            whole[:place] + bytes([whole[place] ^ 20]) + whole[place + 1 :]
        )
        try:
            tps.load(tmp_path / "bad")
        except tps.InputError:
            continue
        np.testing.assert_equal(archive.read(tmp_path / "bad", "fit"), (content, arrays))


def test_foreign_files_are_refused(fit, tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps(fit))
    (tmp_path / "table.csv").write_text("x,y\n1,2\n")
    np.savez(tmp_path / "arrays.npz", x=[1])
    for file in tmp_path.iterdir():
        with pytest.raises(tps.InputError, match="is not a fit"):
            tps.load(file)
    with pytest.raises(FileNotFoundError):
        tps.load(tmp_path / "absent")
    with pytest.raises(tps.InputError, match="file's path"):
        tps.load(fit)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 1', b'"version": 2', "has format 2.*Upgrade"),
        (b"family.normal", b"family.novel", "'family.novel' that this release doesn't know"),
        (b'"curvature"', b'"novelty"', "doesn't know"),
        (b'"recipes"', b'"receipts"', "damaged"),
    ],
)
def test_newer_files_are_refused(path, tmp_path, old, new, message):
    def change(name, data):
        return data.replace(old, new) if name == DOCUMENT else data

    with pytest.raises(tps.InputError, match=message):
        tps.load(rewritten(path, tmp_path / "newer", change))


def test_a_pickled_array_is_not_opened(path, tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)

    def change(name, data):
        return pickled.getvalue() if name == "arrays/0.npy" else data

    with pytest.raises(tps.InputError, match="damaged") as caught:
        tps.load(rewritten(path, tmp_path / "pickled", change))
    assert "allow_pickle" in str(caught.value.__cause__)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(fit, tmp_path, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(tps.InputError, match="folder"):
        fit.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit")


def test_two_own_families_of_one_name_are_refused(fit, tmp_path):
    twin = replace(Gumbel, source=replace(Gumbel.source, distribution=dist.Logistic))
    saved = snapshot(fit._binding, fit._estimate, fit._start_counts)
    model = replace(saved.model, observations={"y": Gumbel(), "z": twin()})
    with pytest.raises(tps.InputError, match="Two of your own families are named 'Gumbel'"):
        write_fit(tmp_path / "fit", saved._replace(model=model))
