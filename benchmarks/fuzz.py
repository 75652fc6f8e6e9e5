"""Fuzzes the formula parser or the reader of saved fits: python benchmarks/fuzz.py TARGET SECONDS.

The targets are `formula`, `damaged_file` and `false_content`. It needs `pip install atheris`. Each
kind of failure is printed once, with its input. One input may take 20 s and 3 GB.
"""

import os
import sys
import tempfile
import traceback

import atheris

with atheris.instrument_imports(
    include=["numpyro_tpsmooth", "zipfile"], enable_loader_override=False
):
    import fuzz_targets

name, seconds = sys.argv[1:]
failures = set()


def attempt(data):
    try:
        fuzz_targets.TARGETS[name](data)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
        if (where := f"{os.path.basename(last.filename)}:{last.lineno}") not in failures:
            failures.add(where)
            print(f"FAILED {data.hex()} at {where}: {error!r:.300}", flush=True)


if name != "formula":
    fuzz_targets.saved()
options = [f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=3000", "-len_control=0"]
options += [
    f"-max_len={80 if name == 'formula' else 12}",
    f"-artifact_prefix={tempfile.gettempdir()}/",
]
atheris.Setup([sys.argv[0], *options], attempt)
atheris.Fuzz()
