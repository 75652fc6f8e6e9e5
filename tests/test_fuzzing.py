"""What fuzzing has found, and the fuzzer's own targets on seeded bytes."""

import io
import zipfile

import fuzz_targets as fuzz
import numpy as np
import pytest

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.storage.archive import unpack


@pytest.mark.study
@pytest.mark.parametrize(
    ("target", "length", "count"),
    [("formula", 60, 300), ("damaged_file", 4, 150), ("false_content", 4, 60)],
)
def test_any_bytes_give_a_refusal_or_a_sound_result(target, length, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        fuzz.TARGETS[target](rng.bytes(length))


def test_the_targets_own_file_opens():
    assert fuzz.opened(fuzz.saved()[1]).log_likelihood == fuzz.saved()[0].log_likelihood


def npy(header):
    text = header.encode().ljust(117) + b"\n"
    return b"\x93NUMPY\x01\x00\x76\x00" + text + bytes(8)


@pytest.mark.parametrize(
    "member",
    [
        npy("{'descr': '<f8', 'fortran_order': False, 'shape': (1,, }"),
        npy("{'descr': '<f8', 'fortran_order': False, 'shape': (1000000000000,), }"),
        npy("{'descr': '<f8', 'fortran_order': False, 'shape': (0, 1000000000000), }")[:-8],
        npy("{'descr': '|V0', 'fortran_order': False, 'shape': (1000000000000,), }")[:-8],
        npy("{'descr': '|O', 'fortran_order': False, 'shape': (1,), }"),
    ],
    ids=["open bracket", "false size", "no rows", "no width", "objects"],
)
def test_an_array_with_a_false_header_is_refused(member):
    assert fuzz.opened(fuzz.with_member("arrays/0.npy", member)) is None


def test_json_nested_without_end_is_refused():
    assert fuzz.opened(fuzz.with_member("numpyro_tpsmooth.json", b"[" * 10**6)) is None


def test_a_method_of_compression_with_no_bound_is_refused():
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(fuzz.saved()[1])) as old,
        zipfile.ZipFile(file, "w", zipfile.ZIP_BZIP2) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name))
    assert fuzz.opened(file.getvalue()) is None


def parts():
    content, arrays = unpack(io.BytesIO(fuzz.saved()[1]), "fit", "")
    return content, arrays, dict(content["root"]["dict"])


def refused(content, arrays):
    return fuzz.opened(fuzz.packed(content, arrays)) is None


def test_objects_that_double_at_each_step_are_refused():
    content, arrays, _ = parts()
    for _ in range(60):
        content["objects"].append({"tuple": [{"object": len(content["objects"]) - 1}] * 2})
    assert refused(content, arrays)


@pytest.mark.parametrize("name", ["lambdas", "free", "history"])
@pytest.mark.parametrize(
    "change", [lambda x: x[None], lambda x: x[..., :1], lambda x: x.astype(str)]
)
def test_a_record_of_the_search_that_suits_no_such_model_is_refused(name, change):
    content, arrays, root = parts()
    at = dict(root["found"]["dict"])[name]["array"]
    arrays[at] = change(arrays[at])
    assert refused(content, arrays)


def test_an_index_longer_than_any_memory_is_refused():
    content, arrays, root = parts()
    dict(root["table"]["dict"])["index"]["dict"] = [["names", [None]], ["range", [0, 10**13, 1]]]
    assert refused(content, arrays)


@pytest.mark.parametrize(
    "text",
    [
        'ti(h, bs="cp", k=4, m=1, by=x + 1e308)',
        "I(x * 1e200):I(z * 1e200)",
        "I(x * 1e140):I(z * 1e140):I(x * z * 1e140)",
    ],
)
def test_a_term_that_overflows_is_refused(text):
    with pytest.raises(tps.InputError, match="too large to compute with"):
        fuzz.check_formula(text)


@pytest.mark.parametrize("text", ["(x - x) / z", "z %in% (x - x)"])
def test_nesting_in_terms_that_cancel_is_refused(text):
    with pytest.raises(tps.InputError, match="can't be multiplied out"):
        fuzz.check_formula(text)
