"""The examples in docstrings run, and every public name has a docstring."""

import doctest
import importlib

import pytest
import torch

from tests.support import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "torch_mnlb").rglob("*.py"))
    if ">>> " in path.read_text()
]
PACKAGES = ["agents", "data", "encoders", "estimators", "functional", "serving", "training"]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(name), extraglobs={"torch": torch})
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_class_and_function_has_a_docstring_of_its_own(package):
    module = importlib.import_module(f"torch_mnlb.{package}")
    public = {name: getattr(module, name) for name in module.__all__}
    bare = [
        name
        for name, value in public.items()
        if callable(value) and (value.__doc__ or f"{name}(").startswith(f"{name}(")
    ]
    assert bare == []
