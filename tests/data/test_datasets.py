"""The example data: their published figures, and their download from a server on loopback."""

import hashlib
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pooch
import pytest
from real_data import load

from numpyro_tpsmooth.data import datasets, downloads
from numpyro_tpsmooth.errors import InputError


def test_elephant():
    table = load("elephant")
    assert list(table) == ["ID", "step", "angle", "x", "y", "doy", "tod", "timestamp"]
    assert len(table) == 12_170
    assert set(table["tod"]) == set(range(2, 25, 2))
    assert table["step"].isna().equals(table["angle"].isna())
    assert table["step"].min() > 0
    assert table["timestamp"].diff().max().round("D") == pd.Timedelta(days=66)


@pytest.mark.parametrize(
    ("genotype", "rows", "flies"), [("wild", 13104, 35), ("modified", 13056, 34)]
)
def test_fruit_flies(genotype, rows, flies):
    table = load("fruit_flies", genotype)
    assert table.index.equals(pd.RangeIndex(rows))
    assert len(table["aniID"].cat.categories) == table["aniID"].nunique() == flies
    assert table["trackID"].nunique() == 2 * flies
    assert list(table["condition"].cat.categories) == ["DD", "LD"]
    assert set(table["tod"]) == set(np.arange(1, 49) / 2)
    assert (table["activity"].dropna() % 1 == 0).all()
    assert table["activity"].min() == 0
    lags = table.groupby("trackID", observed=True)["time"].diff()
    assert lags.median() == pd.Timedelta("30min")


def test_muskox():
    table = load("muskox")
    assert len(table) == 6_825
    assert table[["x", "y"]].isna().sum().tolist() == [56, 56]
    stamps = table["date"] + pd.to_timedelta(table["tday"], unit="h")
    assert stamps.tolist() == pd.date_range("2013-10-12 15:00", periods=6825, freq="h").tolist()
    with np.errstate(invalid="raise"):  # as R's own NA would
        assert np.isnan(table["step"].to_numpy() + 1).sum() == 112


def test_energy():
    table = load("energy")
    assert list(table) == ["Price", "Oil", "Gas", "Coal", "EurDol", "Ibex35", "Demand"]
    assert np.isfinite(table.to_numpy()).sum() == 1_784 * 7


def test_caracara():
    table = load("caracara")
    assert len(table) == 8_640
    assert table["dttz"].diff().median() == pd.Timedelta("10s")
    assert -5 < table["logVDBA"].median() < -2.5


def test_unknown_genotype():
    with pytest.raises(InputError, match='"wild" or "modified"'):
        datasets.fruit_flies("mutant")


@pytest.mark.parametrize("loader", [datasets.muskox, datasets.fruit_flies])
def test_a_missing_extra_is_named(loader, monkeypatch, tmp_path):
    monkeypatch.setenv("TPSMOOTH_DATA", str(tmp_path))
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"numpyro-tpsmooth\[data\]"):
        loader()


NAME = "elephant_data.csv"
FILE = b"step,angle,tod,timestamp\n0.5,NA,6,2018-08-31 10:01:06\n0.25,1.5,7,2018-08-31 12:00:36\n"
URL_PATH = (
    f"/janoleko/tensor-product-interactions/934153cda65342a61502051a9925176a706fb6dd/data/{NAME}"
)


@pytest.fixture
def cache(monkeypatch, tmp_path):
    """An empty cache, and a small stand-in for the elephant's file."""
    monkeypatch.delenv("TPSMOOTH_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    entry = (downloads.FILES[NAME][0], hashlib.sha256(FILE).hexdigest())
    monkeypatch.setitem(downloads.FILES, NAME, entry)
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(server.body)))
            self.end_headers()
            self.wfile.write(server.body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = [], 200, FILE
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{server.server_port}")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_file_is_downloaded_once(server, cache):
    for _ in range(2):
        table = datasets.elephant()
        assert table["tod"].tolist() == [12, 14]
        np.testing.assert_array_equal(table["step"], [np.nan, 0.25])
    assert server.requests == [URL_PATH]
    assert (cache / NAME).read_bytes() == FILE


def test_a_damaged_cache_is_replaced(server, cache):
    cache.mkdir()
    (cache / NAME).write_bytes(FILE[:-30])
    assert len(datasets.elephant()) == 2
    assert (cache / NAME).read_bytes() == FILE


def test_a_wrong_download_is_refused_and_not_kept(server, cache):
    server.body = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="checksum"):
        datasets.elephant()
    assert not list(cache.glob("*"))


def test_a_server_that_lacks_the_file(server, cache):
    server.status = 404
    with pytest.raises(ConnectionError, match="HTTPError"):
        datasets.elephant()
    assert not list(cache.glob("*"))


def test_offline_the_error_says_what_to_do_and_a_cached_file_still_loads(cache, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(ConnectionError, match=f"offline.*{URL_PATH}.*TPSMOOTH_DATA"):
            datasets.elephant()
        cache.mkdir(exist_ok=True)
        (cache / NAME).write_bytes(FILE)
        assert len(datasets.elephant()) == 2


def test_a_named_folder_is_checked_and_nothing_is_fetched(server, tmp_path, monkeypatch):
    monkeypatch.setenv("TPSMOOTH_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=f"lacks {NAME}"):
        datasets.elephant()
    (tmp_path / NAME).write_bytes(FILE[:-1])
    with pytest.raises(InputError, match="checksum"):
        datasets.elephant()
    (tmp_path / NAME).write_bytes(FILE)
    assert len(datasets.elephant()) == 2
    assert list(tmp_path.iterdir()) == [tmp_path / NAME]
    assert server.requests == []


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
@pytest.mark.parametrize("folder_is_named", [False, True])
def test_absent_data_skip_a_test_but_fail_it_in_ci(
    ci, outcome, folder_is_named, monkeypatch, tmp_path
):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setenv("TPSMOOTH_DATA", str(tmp_path) if folder_is_named else "")
    with pytest.raises(BaseException, match="TPSMOOTH_DATA") as raised:
        load("elephant")
    assert raised.type is outcome.Exception
