"""Compiled code is cached away from the install, and never outlives a change to what it calls."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import shadowprice.algos

PROBE = (
    "import numpy; from shadowprice.algos.caller import call; "
    "print(call(1), sum(call.stats.cache_hits.values()))"
)


def test_the_cache_is_used_again_and_follows_a_callee(tmp_path):
    algos = tmp_path / "install" / "shadowprice" / "algos"
    algos.mkdir(parents=True)
    (algos / "__init__.py").touch()
    (algos.parent / "__init__.py").touch()
    shutil.copy(Path(shadowprice.algos.__file__).with_name("jit.py"), algos)
    head = "from shadowprice.algos.jit import kernel\n"
    caller = "from shadowprice.algos.callee import add\n@kernel\ndef call(x): return add(x)\n"
    (algos / "caller.py").write_text(head + caller)
    (tmp_path / "file").touch()
    # The home cannot be written, so the cache must fall back to the temporary folder.
    places = {"XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    environment = os.environ | places | {"SHADOWPRICE_CACHE_DIR": ""}

    def run(step):
        (algos / "callee.py").write_text(f"{head}@kernel\ndef add(x): return x + {step}\n")
        command = [sys.executable, "-B", "-c", PROBE]
        return subprocess.check_output(command, cwd=algos.parents[1], env=environment, text=True)

    assert [run(1), run(1), run(2)] == ["2 0\n", "2 1\n", "3 0\n"]
    assert not list(algos.rglob("*.nbi"))
