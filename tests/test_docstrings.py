"""Every public name explains itself, and its example runs."""

import doctest
import inspect
import re
import warnings
from dataclasses import fields

import matplotlib.pyplot as plt
import pytest

import npc_dask
from npc_dask import Gram, Plan, Result, plots
from npc_dask.options import declared
from npc_dask.sklearn import AutoPCA
from tests.processes import ROOT

TOP = {f"npc_dask.{name}": getattr(npc_dask, name) for name in npc_dask.__all__ if name[0] != "_"}
TOP |= {f"npc_dask.plots.{name}": getattr(plots, name) for name in plots.__all__}
TOP |= {"npc_dask.sklearn.AutoPCA": AutoPCA}
METHODS = {
    f"{owner.__name__}.{name}": member
    for owner in (Gram, Result, AutoPCA)
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and name[0] != "_"
}
PUBLIC = TOP | METHODS | {"Result.residual_lengths": Result.residual_lengths}


def run_examples(thing, names):
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, None)
    with warnings.catch_warnings():
        warnings.simplefilter("error", npc_dask.NpcWarning)
        outcome = doctest.DocTestRunner(verbose=False).run(test, clear_globs=False)
    assert outcome.attempted and not outcome.failed
    return test.globs


@pytest.fixture(scope="module")
def start():
    return run_examples(npc_dask, {})


@pytest.mark.parametrize("name", [*PUBLIC, "plots"])
def test_the_example(name, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(PUBLIC.get(name, plots), start)
    plt.close("all")


def entries(thing):
    """The names that head an entry of a section."""
    heads = re.findall(r"^([\w*]+(?:, [\w*]+)*)(?: : .*)?$", inspect.getdoc(thing), re.MULTILINE)
    return {name.strip("*") for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith(("Error", "ning"))])
def test_every_parameter_has_an_entry(name):
    thing = PUBLIC[name]
    if thing not in (Gram, Result, Plan, Gram.drop):
        assert set(inspect.signature(thing).parameters) - {"self"} <= entries(thing)
    assert "docs/" not in thing.__doc__


def test_every_attribute_is_explained():
    assert {field.name for field in fields(Plan)} <= entries(Plan)
    properties = inspect.getmembers(Result, lambda member: isinstance(member, property))
    assert [name for name, member in properties if not member.__doc__] == []


@pytest.mark.parametrize("name", ["estimate", "compute_gram", "compare", "plan"])
def test_signatures_hold_the_options_with_their_defaults(name):
    parameters = inspect.signature(getattr(npc_dask, name)).parameters
    assert set(declared()) <= set(parameters)
    assert [parameters[one].default for one in ("center", "missing", "mask")] == [
        True,
        "mean",
        None,
    ]


def test_later_passes_offer_only_how_to_run():
    offered = set(inspect.signature(npc_dask.loadings).parameters) & set(declared())
    assert offered == {"memory", "threads", "scratch", "checkpoint", "client", "progress"}


def test_estimate_names_every_method(start):
    methods = npc_dask.compare(start["gram"]).index
    assert [name for name in methods if f'"{name}"' not in npc_dask.estimate.__doc__] == []


def test_the_reference_has_every_public_name_and_json_key(start):
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    shown = re.findall(r"^::: (.*)", page, re.MULTILINE)
    assert [name for name in TOP if name not in shown] == []
    assert [key for key in start["result"].to_dict() if f"`{key}`" not in page] == []
