"""Prepares the docstrings for the site's reference, which reads the source without running it."""

import re

import griffe

import npc_dask


def one_by_one(entry):
    return "".join(f"{name}{entry['rest']}" for name in entry["names"].split(", "))


class WithOptions(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if not obj.docstring:
            return
        text = obj.docstring.value
        if obj.path == f"{npc_dask.estimate.__module__}.estimate":
            # It gains the options when it is imported. Griffe would drop their defaults.
            before, title, after = npc_dask.estimate.__doc__.partition("Other Parameters\n")
            after = re.sub(r", default (.*)((\n    .*)+)", r"\2 By default `\1`.", after)
            text = before + title + after
        # Griffe would give parameters that share an entry the type and default of the first.
        before, title, after = text.partition("Attributes\n")
        shared = r"(?m)^(?P<names>\w+(, [\w*]+)+)(?P<rest>( : .*)?\n(    .*\n)+)"
        obj.docstring.value = re.sub(shared, one_by_one, before) + title + after
