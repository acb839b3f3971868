"""Each in a process of its own, since Numba is imported once."""

import os
import sys

import pytest

from tests.support import called, shell

PLAY = """
import sys, torch, torch_mnlb
assert not sys.modules.get("numba")
agent = torch_mnlb.agents.Greedy(1, 1)
agent.update(agent.select(torch.tensor([[-1.0]])), 0)
print(agent.select(torch.tensor([[1.0], [-1.0]])).items.item(), bool(sys.modules.get("numba")))
"""


@pytest.mark.parametrize(
    ("before", "settings"),
    [("import sys; sys.modules['numba'] = None", {}), ("", {"TORCH_MNLB_KERNELS": "0"})],
    ids=["no Numba", "switched off"],
)
def test_torch_serves_alone(before, settings):
    assert shell(sys.executable, "-c", before + PLAY, env=os.environ | settings) == "1 False\n"


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from torch_mnlb.kernels.jit import kernel

    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])

    def twice(value: int):
        return 2 * value

    assert called(kernel(twice))(4) == 8
