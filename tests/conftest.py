"""Gives every test process, and its children, a labscript profile and ports of its own."""

import os
from importlib import import_module

import pytest

from labscript_fesh.sandbox.profile import throwaway_profile

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("MPLBACKEND", "Agg")
throwaway_profile()
# labscript refuses to load once h5py has, and any test file may import h5py.
import_module("labscript_utils.h5_lock")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Any test that runs on the gateware engine is in the slow tier."""
    for item in items:
        if getattr(item, "callspec", None) and item.callspec.params.get("engine") == "gateware":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _no_compiler_in_the_quick_tier(request, monkeypatch):
    """`make test` must pass on a machine that has no compiler, even where there is one."""

    def refuse(*arguments):
        pytest.fail("this needs the compiled gateware, so mark it with pytest.mark.slow")

    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("labscript_fesh.virtual.gateware.build._cache_folder", refuse)
