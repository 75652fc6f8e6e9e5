import signal
from dataclasses import replace

import numpy as np
import processes
import pytest
from resumable import MODEL, TABLE

import numpyro_tpsmooth as tps


@pytest.fixture(scope="module")
def unbroken():
    return MODEL.fit(TABLE)


def assert_same_answer(fit, other):
    assert fit.converged
    assert fit.reml == pytest.approx(other.reml, abs=1e-4)
    np.testing.assert_allclose(fit.lambdas, other.lambdas, rtol=1e-3)
    np.testing.assert_allclose(fit._coefficients, other._coefficients, atol=1e-4)


@pytest.mark.study
def test_after_ctrl_c_and_after_a_kill_a_fit_goes_on(unbroken, tmp_path):
    code = """
        import signal, sys
        from resumable import *
        signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
        stall_after(2)
        try:
            MODEL.fit(TABLE)
        except tps.Interrupted as error:
            error.fit.save(sys.argv[1] + "/partway")
        stall_after(3)
        MODEL.fit(TABLE, checkpoint=sys.argv[1] + "/checkpoint")
    """
    with processes.start(code, tmp_path) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stalled\n"
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL

    partway = tps.load(tmp_path / "partway")
    assert not partway.converged
    assert len(partway.trace) == 2
    assert_same_answer(MODEL.fit(TABLE, start=partway), unbroken)

    resumed = MODEL.fit(TABLE, checkpoint=tmp_path / "checkpoint")
    np.testing.assert_allclose(resumed.trace.iloc[0, 2:], unbroken.trace.iloc[1, 2:])
    assert resumed._start_counts == unbroken._start_counts
    assert_same_answer(resumed, unbroken)
    assert (tmp_path / "checkpoint").stat().st_size < 3000


def test_a_checkpoint_changes_nothing_and_serves_only_its_own_call(unbroken, tmp_path):
    path = tmp_path / "checkpoint"
    assert MODEL.fit(TABLE, checkpoint=path).trace.equals(unbroken.trace)
    again = MODEL.fit(TABLE.assign(note="unused"), checkpoint=path, max_rounds=50)
    assert len(again.trace) <= 2
    assert_same_answer(again, unbroken)

    written = path.read_bytes()
    for model, table, options, what in [
        (replace(MODEL, initial="estimated"), TABLE, {}, "model"),
        (replace(MODEL, knots={"hour": (0, 25)}), TABLE, {}, "model"),
        (MODEL, TABLE.assign(y=TABLE["y"].mask(TABLE.index == 9)), {}, "table"),
        (MODEL, TABLE.assign(hour=TABLE["hour"] + 0.5), {}, "table"),
        (MODEL, TABLE, {"lambdas": [1, 1]}, "arguments"),
        (MODEL, TABLE, {"method": "reml"}, "arguments"),
        (MODEL, TABLE, {"start": {"y.mean": [3, 0]}}, "arguments"),
    ]:
        with pytest.raises(tps.InputError, match=f"another fit, which differs in the {what}"):
            model.fit(table, checkpoint=path, **options)
    assert path.read_bytes() == written
    with pytest.raises(tps.InputError, match="holds a checkpoint"):
        tps.load(path)


def test_a_changed_function_is_noticed(tmp_path):
    model = tps.HMM(2, {"y": tps.Normal()}, "f(hour)", functions={"f": np.sqrt})
    model.fit(TABLE, checkpoint=tmp_path / "checkpoint")
    with pytest.raises(tps.InputError, match="own families, functions"):
        replace(model, functions={"f": np.log1p}).fit(TABLE, checkpoint=tmp_path / "checkpoint")


def test_no_other_file_is_overwritten(unbroken, tmp_path):
    unbroken.save(tmp_path / "fit")
    (tmp_path / "data.csv").write_text("x,y\n")
    for name, message in [("fit", "holds a fit"), ("data.csv", "is not a checkpoint")]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(tps.InputError, match=message):
            MODEL.fit(TABLE, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(FileNotFoundError, match="no folder"):
        MODEL.fit(TABLE, checkpoint=tmp_path / "absent" / "checkpoint")


def test_damage_that_hides_the_last_array_is_refused(tmp_path):
    checkpoint, saved = tmp_path / "checkpoint", tmp_path / "fit.tps"
    MODEL.fit(TABLE, checkpoint=checkpoint).save(saved)
    for path in (checkpoint, saved):
        content, entry = bytearray(path.read_bytes()), b"PK\x01\x02"
        # The index's last entry becomes a comment on the one before it, whose length is byte 32.
        content[content.rindex(entry, 0, content.rindex(entry)) + 32] = 255
        path.write_bytes(content)
    with pytest.raises(tps.InputError, match="damaged"):
        tps.load(saved)
    with pytest.raises(tps.InputError, match="damaged"):
        MODEL.fit(TABLE, checkpoint=checkpoint)
