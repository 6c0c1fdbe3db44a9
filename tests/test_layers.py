import re

from .common import ROOT

LAYERS = ["_base", "_linear", "_iteration", "_implicit", "_front", "_batching", "_fitting"]


def test_imports_point_down_and_use_public_jax():
    assert sorted(path.parent.name for path in ROOT.glob("nmgn_jax/*/__init__.py")) == sorted(LAYERS)
    for path in ROOT.glob("nmgn_jax/*/*.py"):
        source = path.read_text()
        assert set(re.findall(r"from \.\.(\w+)", source)) <= set(LAYERS[: LAYERS.index(path.parent.name)]), path
        assert "jax._src" not in source, path
