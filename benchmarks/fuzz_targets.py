"""What `fuzz.py` feeds bytes to. Each target must end in an `InputError` or a sound result.

They need no fuzzer, so the tests run them on seeded bytes too.
"""

import contextlib
import io
import json
import tempfile
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.formula import functions
from numpyro_tpsmooth.formula.syntax import parse, show
from numpyro_tpsmooth.storage.archive import pack, unpack

_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": _rng.random(60),
        "z": _rng.normal(size=60),
        "h": np.arange(60) % 12,
        "g": pd.Categorical(list("abc") * 20),
        "id": ["one"] * 30 + ["two"] * 30,
        "y": _rng.normal(np.arange(60) // 6 % 2 * 5),
    },
    pd.date_range("2020-01-01", periods=60, tz="Europe/Oslo"),
)

ATOMS = 'x z h g id y x z 0 1 2 3 4 5 0.5 12 1e308 1e-320 pi TRUE FALSE NA "a" `x` .'.split()  # noqa: SIM905
BASES = [f'"{name}"' for name in ("tp", "ts", "cr", "cs", "cc", "ps", "cp", "re", "fs")]
OPERATORS = "+ + + - * : / ^ %% %in% == < & |".split()  # noqa: SIM905
CALLS = [*functions.NAMES, *["s", "te", "ti", "c"] * 6, "offset", "shared", "list", "state1"]
USUAL = {"bs": BASES, "k": "3456", "m": [*"0123", "c(2, 0)"], "by": "gz", "fx": "TF", "id": "12"}
KEYWORDS = "k k bs bs by m fx id d mc np xt degree ref levels period".split()  # noqa: SIM905


def formula(data):
    """The bytes as text or, since few texts get past the parser, as choices in its grammar."""
    text, choices = data[1:].decode(errors="ignore"), iter(data[1:])
    if data[:1] >= b"@":
        text = " + ".join(_expression(choices, 0) for _ in range(1 + data[0] % 2))
    with contextlib.suppress(tps.InputError), _quiet():
        check_formula(text)


def check_formula(text):
    tree = parse(text)
    assert show(parse(show(tree))) == show(tree), text
    made = tps.design(text, TABLE, knots={"h": (0, 12)}, track="id")
    assert np.isfinite(made.matrix).all(), text
    assert all(np.isfinite(x).all() for term in made.terms for x in term.penalties), text
    again = made.at(TABLE, track="id").matrix
    assert np.allclose(again, made.matrix, atol=1e-8 * np.abs(again).max(initial=0)), text


def _expression(choices, depth):
    def pick(options):
        return options[next(choices, 0) % len(options)]

    def inner():
        return _expression(choices, depth + 1)

    kinds = ["atom", "atom", "call", "call", "join", "basis", "sign"] + ["smooth"] * 6 * (not depth)
    kind = "atom" if depth > 4 else pick(kinds)
    if kind == "smooth":
        arguments = [pick("xzhg") if pick([1, 1, 0]) else inner() for _ in range(pick([1, 2, 3]))]
        for key, usual in USUAL.items():
            how = pick(["absent"] * 5 + ["usual"] * 2 + ["any"])
            if how != "absent":
                arguments.append(f"{key}={pick(usual) if how == 'usual' else inner()}")
        return f"{pick(['s', 'te', 'ti'])}({', '.join(arguments)})"
    if kind == "call":
        name, arguments = pick(CALLS), [inner() for _ in range(pick([1, 1, 2, 3, 0]))]
        arguments += [f"{pick(KEYWORDS)}={inner()}" for _ in range(pick([0, 0, 1, 2]))]
        return f"{name}({', '.join(arguments)})"
    if kind == "join":
        return f"({inner()} {pick(OPERATORS)} {inner()})"
    return pick("-!") + inner() if kind == "sign" else pick(ATOMS if kind == "atom" else BASES)


@cache
def saved():
    """A small fit with many kinds of thing in it, and its file."""
    model = tps.HMM(
        2,
        {"y": tps.Normal(mean='scale(z) + s(g, bs="re")')},
        's(h, bs="cc", k=4)',
        knots={"h": (0, 12)},
        track="id",
    )
    with tempfile.TemporaryDirectory() as folder, _quiet():
        fit = model.fit(TABLE, progress=False)
        fit.save(Path(folder, "fit.tps"))
        return fit, Path(folder, "fit.tps").read_bytes()


def damaged_file(data):
    """Each four bytes flip a bit, set, drop or add a byte, or cut the file short."""
    fit, whole = saved()
    file = bytearray(whole)
    for how, high, low, value in _fours(data):
        at = (256 * high + low) % len(file)
        if how % 16 == 15:
            del file[at + 1 :]
        else:
            flipped = [file[at] ^ 1 << value % 8]
            file[at : at + 1] = (flipped, [value], [] if at else [0], [file[at], value])[how % 4]
    if (loaded := opened(file)) is not None:
        assert loaded.log_likelihood == fit.log_likelihood
        assert loaded.lambdas.equals(fit.lambdas)
        assert loaded._binding.frame.equals(fit._binding.frame)


VALUES = [None, True, -1, 0, 1, 2, 10**9, 10**30, 0.5, "", "x", "g", "s(x)", [], [0], [[]], {}]
VALUES += [{"tuple": []}, {"dict": []}, {"float": ["nan"]}]
ARRAYS = [
    np.ravel,
    np.transpose,
    np.zeros_like,
    np.negative,
    lambda x: x[1:],
    lambda x: x[:0],
    lambda x: x[None],
    lambda x: x.astype(str),
    lambda x: x.astype(bool),
    lambda x: np.full(x.shape, np.nan),
    lambda x: np.full(x.shape, 10**9),
]


def false_content(data):
    """Each four bytes change a value or an array, and the checksums are then made right."""
    content, arrays = unpack(io.BytesIO(saved()[1]), "fit", "")
    places = list(_places(content))
    for how, high, low, value in _fours(data):
        number = 256 * high + low
        holder, key = places[number % len(places)]
        if how % 4 == 0:
            with contextlib.suppress(TypeError, IndexError, ValueError):
                at = number % len(arrays)
                arrays[at] = np.asarray(ARRAYS[value % len(ARRAYS)](arrays[at]))
        elif how % 4 == 1:
            other, its = places[(number + value - 128) % len(places)]
            holder[key] = json.loads(json.dumps(other[its]))
        else:
            holder[key] = json.loads(json.dumps(VALUES[value % len(VALUES)]))
    check_content(content, arrays)


def check_content(content, arrays):
    """A file that opens must give a fit that works, and has the likelihood that was saved."""
    if (loaded := opened(packed(content, arrays))) is not None:
        assert np.isclose(loaded.log_likelihood, saved()[0].log_likelihood, atol=1e-3)
        with contextlib.suppress(tps.InputError), _quiet():
            loaded.decode(), loaded.trace, str(loaded.summary(check=False))


def packed(content, arrays):
    file = io.BytesIO()
    pack(file, "fit", content, arrays)
    return file.getvalue()


def with_member(name, data):
    """The file with one member replaced."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved()[1])) as old, zipfile.ZipFile(file, "w") as new:
        for member in old.namelist():
            new.writestr(member, data if member == name else old.read(member))
    return file.getvalue()


def opened(data):
    """The fit, or None if the file is refused."""
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(tps.InputError), _quiet():
        Path(folder, "fit.tps").write_bytes(data)
        return tps.load(Path(folder, "fit.tps"))


def _places(node):
    if isinstance(node, dict | list):
        for key in list(node if isinstance(node, dict) else range(len(node))):
            yield node, key
            yield from _places(node[key])


def _fours(data):
    return zip(*[iter(data)] * 4, strict=False)


def _quiet():
    return warnings.catch_warnings(action="ignore")


TARGETS = {target.__name__: target for target in (formula, damaged_file, false_content)}
