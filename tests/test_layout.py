"""The tree stays readable. The order of imports is in .importlinter."""

from collections import Counter

from npc_dask.options import deciding, declared
from npc_dask.records.settings import Settings
from tests.processes import ROOT

PACKAGE = ROOT / "npc_dask"
FILES = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".c", ".typed")]


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in FILES)
    assert sizes[PACKAGE] <= 12
    assert [folder for folder, size in sizes.items() if size > 16] == []


def test_only_families_of_formats_share_file_names():
    formats = PACKAGE / "sources" / "formats"
    kinds = {(path.name, formats if formats in path.parents else path.parent) for path in FILES}
    names = Counter(name for name, _ in kinds if name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []


def test_settings_hold_every_option_that_decides_the_data():
    assert Settings().by_name() == {name: declared()[name].default for name in deciding()}
