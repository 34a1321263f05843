import pytest

from npc_dask.support.advice import advice_in_flags, spelled

NAMES = {"method", "scale", "center", "samples", "max_components", "level", "min_maf", "mask"}


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ('Use method="robust", which finds 4.', "Use --method robust, which finds 4."),
        ("the sample's scale=True or center=False.", "the sample's --scale or --no-center."),
        ("leave it out with samples=.", "leave it out with --samples."),
        ("raise max_components.", "raise --max-components."),
        ("try min_maf=0.05. Or scale='binomial'", "try --min-maf 0.05. Or --scale binomial"),
        ('give mask="my file"', "give --mask 'my file'"),
        ("The scale of these samples", None),
        ("No sample 'level=3' in /data/level=3/min_maf.csv", None),
        ("one has min_maf=None, and unknown=1", None),
    ],
)
def test_options_become_flags_for_the_command_alone(python, command):
    with advice_in_flags(NAMES):
        assert spelled(python) == (command or python)
    assert spelled(python) == python
