"""The DOLFINx example."""

from importlib.util import find_spec

import pytest

from launching import ROOT, run_python


@pytest.mark.skipif(not find_spec("dolfinx"), reason="DOLFINx is absent")
def test_a_source_is_recovered_from_distributed_mats_and_vecs(tmp_path):
    script = ROOT / "examples" / "dolfinx_source.py"
    compiled_forms = {"XDG_CACHE_HOME": str(tmp_path)}
    finished = run_python(2, "-W", "error:::__main__", script, cwd=tmp_path, env=compiled_forms)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert "exact data on 2 ranks" in finished.stdout
    assert "noisy data on 2 ranks" in finished.stdout
    assert "40 sensors on 2 ranks" in finished.stdout
