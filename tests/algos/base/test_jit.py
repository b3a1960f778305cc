"""Compiled code is cached away from the install, and never outlives a change to what it calls."""

import os
import shutil
import subprocess
import sys

from shadowprice.algos.base import jit

HEAD = "from shadowprice.algos.base.jit import kernel\n"
# The caller reaches the callee through another subpackage, by both forms of `from` import.
CALLERS = {
    "top/nested/caller.py": "from shadowprice.algos.middle import relay\n"
    "@kernel\ndef call(x): return relay.forward(x)\n",
    "middle/relay.py": "from shadowprice.algos.bottom.callee import add\n"
    "@kernel\ndef forward(x): return add(x)\n",
}
PROBE = (
    "import numpy; from shadowprice.algos.top.nested.caller import call; "
    "print(call(1), sum(call.stats.cache_hits.values()))"
)


def test_the_cache_is_used_again_and_follows_a_callee_two_subpackages_away(tmp_path):
    algos = tmp_path / "install" / "shadowprice" / "algos"
    for folder in ("..", "base", "top", "top/nested", "middle", "bottom"):
        (algos / folder).resolve().mkdir(parents=True, exist_ok=True)
        (algos / folder / "__init__.py").resolve().touch()
    shutil.copy(jit.__file__, algos / "base")
    for name, text in CALLERS.items():
        (algos / name).write_text(HEAD + text)
    (tmp_path / "file").touch()
    # The home cannot be written, so the cache must fall back to the temporary folder.
    places = {"XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    environment = os.environ | places | {"SHADOWPRICE_CACHE_DIR": ""}

    def run(step):
        (algos / "bottom/callee.py").write_text(f"{HEAD}@kernel\ndef add(x): return x + {step}\n")
        command = [sys.executable, "-B", "-c", PROBE]
        done = subprocess.run(
            command, cwd=algos.parents[1], env=environment, capture_output=True, text=True
        )
        return done.stdout, done.stderr.count("compiling on first use")

    assert [run(1), run(1), run(2)] == [("2 0\n", 1), ("2 1\n", 0), ("3 0\n", 1)]
    assert not list(algos.rglob("*.nbi"))
