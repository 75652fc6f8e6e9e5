"""Bad input is refused with its cause, before any computing begins."""

import copy
import io
import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import processes
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series().assign(step=lambda t: t["x"] + 0.1, angle=lambda t: 6 * t["x"] - 3)
NORMAL = {"y": tps.Normal()}


def at(name, value, rows=(7, 20)):
    return TABLE.assign(**{name: TABLE[name].mask(TABLE.index.isin(rows), value)})


def reread(change=str, **options):
    return pd.read_csv(io.StringIO(change(TABLE[["x", "y"]].to_csv(index=False, **options))))


ARGUMENTS = [
    ({"states": 0}, "1 to 30 states"),
    ({"states": 2.0}, "count or a list"),
    ({"states": True}, "count or a list"),
    ({"states": "ab"}, "count or a list"),
    ({"states": {"a", "b"}}, "count or a list"),
    ({"states": np.array(2.5)}, "count or a list"),
    ({"states": [1, "1"]}, "distinct"),
    ({"observations": tps.Normal()}, "must map columns"),
    ({"observations": {}}, "must map columns"),
    ({"observations": {"y": tps.Normal}}, r"Call it: Normal\(\)"),
    ({"observations": {"y": dist.Normal()}}, "needs a family"),
    ({"observations": {0: tps.Normal()}}, "names as text"),
    ({"transitions": ["x", "z"]}, "must be a formula"),
    ({"transitions": {"0->1": "x"}}, "pairs"),
    ({"transitions": {(0, 2): "x"}}, "names the state 2"),
    ({"transitions": {(0, 0): "x"}}, "staying"),
    ({"states": 1, "transitions": "x"}, "no transitions"),
    ({"forbidden": (0, 1)}, "pairs"),
    ({"forbidden": 1}, "pairs"),
    ({"forbidden": np.eye(2, dtype=bool)}, "pairs"),
    ({"forbidden": [(0, 1)]}, "initial='estimated'"),
    ({"forbidden": [(0, 1)], "transitions": {(0, 1): "x"}}, "can't have a formula"),
    ({"initial": "uniform"}, "must be 'stationary'"),
    ({"initial": [0.5, 0.6]}, "sum to one"),
    ({"initial": tps.Periodic}, r"tps.Periodic\(rows\)"),
    ({"initial": tps.Periodic(12), "time": "x"}, "no fixed rows"),
    ({"knots": [0, 24]}, "`knots` must be a dict"),
    ({"tie": True}, "`tie` takes"),
    ({"tie": "all"}, "`tie` takes"),
    ({"track": TABLE["track"]}, "column's name"),
    ({"time": TABLE["x"]}, "`time` must be a column's name"),
    ({"known_states": TABLE["state"].to_numpy()}, "`known_states` must be a column's name"),
    ({"functions": {"f": 3}}, "`functions` must"),
]
FITS = [
    ({"transitions": "s(huor)"}, TABLE, {}, "no column 'huor'.*'hour'"),
    ({"transitions": 's(x, bs="xx")'}, TABLE, {}, "xx"),
    ({"transitions": "s(x, kk=4)"}, TABLE, {}, "kk"),
    ({"transitions": "s(hour, k=13)"}, TABLE, {}, "only 12 distinct values"),
    ({"transitions": "s(x)", "knots": {"x.": (0, 1)}}, TABLE, {}, "`knots` names 'x.'.*'x'"),
    ({"transitions": "s(x)"}, at("x", np.nan), {}, "'x' is missing in 2 rows, first at row 7"),
    ({"transitions": "x"}, at("x", np.inf), {}, "'x' is infinite in 2 rows, first at row 7"),
    ({}, at("y", -np.inf), {}, "'y' is infinite in 2 rows, first at row 7"),
    ({}, TABLE.assign(y=np.nan), {}, "missing in every row"),
    ({"observations": {"step": tps.Gamma()}}, at("step", 0), {}, "2 rows.*ZeroInflated"),
    ({"observations": {"step": tps.Gamma()}}, at("step", -1), {}, "'step'.*negative.*row 7"),
    ({"observations": {"angle": tps.VonMises()}}, at("angle", 170), {}, "'angle'.*row 7.*degrees"),
    ({"observations": {"count": tps.Poisson()}}, at("count", -1), {}, "'count'.*negative.*row 7"),
    ({"observations": {"count": tps.Poisson()}}, at("count", 0.5), {}, "'count'.*row 7"),
    ({}, reread(decimal=","), {}, 'decimal=","'),
    ({"transitions": "x"}, reread(lambda s: s + "NA ,1\n"), {}, "na_values"),
    ({"transitions": "x"}, TABLE.astype({"x": str}), {}, "numbers as text"),
    ({}, reread(sep=";"), {}, "one column.*sep=';'"),
    ({}, reread(lambda s: "Collar 4,\n" + s), {}, "title.*skiprows=1"),
    ({}, TABLE.rename(columns={"y": "\xef\xbb\xbfy"}), {}, "byte-order mark"),
    ({}, TABLE.rename(columns={"y": "Y", "x": " y"}), {}, "name one exactly"),
    ({"transitions": "Y"}, TABLE, {}, "no column 'Y'.*letter case"),
    ({"track": "id"}, TABLE, {}, "no column 'id'"),
    (
        {"transitions": "x", "track": "hour", "initial": tps.Periodic(34)},
        TABLE,
        {},
        r"8 are shorter.*groupby\('hour'\).filter\(lambda track: len\(track\) >= 34\)",
    ),
    ({"time": "x"}, TABLE, {}, "must increase"),
    ({"known_states": "group"}, TABLE, {}, "has 'a'.*states are"),
    ({"priors": {"y.mu": dist.Normal()}}, TABLE, {}, "isn't among"),
    ({"priors": {"y.sd": dist.HalfNormal()}}, TABLE, {}, "link scale"),
    ({}, "data.csv", {}, "read_table"),
    ({}, TABLE, {"method": "ml"}, "no method"),
    ({}, TABLE, {"max_rounds": 0}, "max_rounds"),
    ({}, TABLE, {"starts": 0}, "`starts`"),
    ({}, TABLE, {"seed": -1}, "`seed`"),
    ({}, TABLE, {"select": "yes"}, "select"),
    ({}, TABLE, {"checkpoint": True}, "file's path"),
    ({"transitions": "s(x)"}, TABLE, {"lambdas": [1]}, "each of the 2"),
]


@pytest.mark.parametrize(("arguments", "message"), ARGUMENTS)
def test_bad_arguments(arguments, message):
    with pytest.raises(tps.InputError, match=message):
        tps.HMM(**{"states": 2, "observations": NORMAL} | arguments)


@pytest.mark.parametrize(("arguments", "table", "options", "message"), FITS)
def test_bad_input_is_refused_before_anything_compiles(arguments, table, options, message):
    def note(event, *_, **__):
        events.append(event)

    def no_likelihood(*_):
        raise AssertionError("the likelihood was evaluated")

    # Programs that earlier tests compiled would give no event, so the likelihood is watched too.
    events = []
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(tps.InputError, match=message):
            patch.setattr("numpyro_tpsmooth.likelihood.objective.evaluate_series", no_likelihood)
            tps.HMM(**{"states": 2, "observations": NORMAL} | arguments).fit(table, **options)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not events


def test_model_table_and_fit_leave_each_other_alone():
    knots, table = {"hour": np.array([0.0, 24.0])}, TABLE.copy()
    model = tps.HMM(2, NORMAL, 's(hour, bs="cc", k=5)', knots=knots)
    before = copy.deepcopy(model)
    knots["hour"][1] = 48
    fit = model.fit(table)
    assert repr(model) == repr(before)
    assert vars(model).keys() == vars(before).keys()
    pd.testing.assert_frame_equal(table, TABLE)
    table.loc[:, ["y", "hour"]] = 0.0
    assert fit.decode().equals(before.fit(TABLE).decode())
    assert fit.predict("transitions").equals(before.fit(TABLE).predict("transitions"))


@pytest.mark.study
def test_importing_and_fitting_change_no_setting_and_64_bit_mode_changes_no_fit():
    code = """
        import json, os, sys, jax, numpyro
        settings, environment = dict(jax.config.values), dict(os.environ)
        import numpyro_tpsmooth as tps
        from resumable import MODEL, TABLE
        fits = [MODEL.fit(TABLE)]
        changed = [k for k, v in settings.items() if jax.config.values[k] != v]
        changed += sorted(dict(os.environ.items() ^ environment.items()))
        slow = [name for name in ("arviz", "matplotlib", "pooch") if name in sys.modules]
        jax.config.update("jax_enable_x64", True)
        fits.append(MODEL.fit(TABLE))
        numbers = [[f.reml, *f.lambdas, *f.predict("transitions")["upper"]] for f in fits]
        print(json.dumps([changed, slow, numbers, tps.plot.__name__]))
    """
    changed, slow, (narrow, wide), plot = json.loads(processes.run(code, JAX_ENABLE_X64="0"))
    assert changed == slow == []
    assert narrow == wide
    assert plot == "numpyro_tpsmooth.plot"
    assert all(hasattr(tps, name) for name in tps.__all__)
