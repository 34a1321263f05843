import base64
import html
import json
import os
import re
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import npc_dask

# The report runs no script, so a page around it measures it, in frames of both widths.
PROBE = """<meta charset="utf-8"><pre id="found"></pre>
<iframe src="report.html" width="1300"></iframe><iframe src="report.html" width="360"></iframe>
<script>
onload = () => found.textContent = JSON.stringify([frames[0], frames[1]].map(({document}) => ({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  loaded: [...document.images].map(image => image.naturalWidth > 0),
  tops: [...document.images].map(image => image.getBoundingClientRect().top),
  tags: [...document.querySelectorAll("*")].map(node => node.localName),
  text: document.body.innerText,
})));
</script>"""


def words_in_pictures(page):
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [set(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in pictures]


@pytest.fixture(scope="module")
def report(awkward, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    loadings = xr.DataArray(np.arange(300.0).reshape(1, 15, 20), dims=("component", "$y_$", "<b>"))
    warned = replace(awkward, warnings=["Sample '<b>0' stands out, as does " + "x" * 90])
    warned.to_html(path, color="$kind_$", loadings=loadings)
    return path


def test_the_page_in_a_browser(report, program, tmp_path):
    probe = report.with_name("probe.html")
    probe.write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path}", "--allow-file-access-from-files", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [program("chromium"), *flags, probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    wide, narrow = json.loads(html.unescape(re.search('id="found">(.*?)</pre>', dom)[1]))
    for view in (wide, narrow):
        assert view["overflow"] == 0
        assert view["loaded"] == [True] * 9
        assert not {"b", "i", "u", "script", "link"} & set(view["tags"])
        order = ["3 components", "Sample '<b>0'", "PC3", "along '<i>'", "other estimators"]
        places = [view["text"].index(words) for words in [*order, "alpha=0.1", "numpy"]]
        assert places[0] == 0
        assert places == sorted(places)
        assert "gavish_donoho" not in view["text"]  # it is folded away
    assert wide["tops"][1] == wide["tops"][2]
    assert narrow["tops"][1] < narrow["tops"][2]


def test_the_page_refers_to_nothing_outside(report):
    page = report.read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w*)', page)) == {"data"}
    assert not re.search(r"https?://|url\(|@import", page)


def test_labels_reach_the_pictures_as_text(report, awkward_words):
    _, scores, _, loadings, *_ = words_in_pictures(report.read_text(encoding="utf-8"))
    assert {*awkward_words, "$kind_$"} <= scores
    assert {"$y_$", "<b>", "PC1"} <= loadings


def test_golub_with_a_file_of_labels(golub, tmp_path):
    kinds = ["白血病" if name < "AML" else "AML" for name in golub.samples]
    table = pd.DataFrame({"id": golub.samples, "diagnosis": kinds})
    table[:0:-1].to_csv(tmp_path / "labels.csv", index=False)
    with pytest.warns(npc_dask.NpcWarning, match="ALL_01"):
        page = golub.to_html(labels=tmp_path / "labels.csv")
    assert {"diagnosis", "白血病", "AML", "no label"} <= words_in_pictures(page)[1]
    assert "lacks 1 of the 38 samples" in page
    counts = dict(re.findall(r'<th scope="row">(\w+)</th><td>(\d+)', page))
    assert {"triples": "1", "bai_ng": "3", "variance": "20"}.items() <= counts.items()
    assert not pyplot.get_fignums()


def test_the_stated_call_gives_the_result_again(draw):
    data = xr.DataArray(np.abs(draw()).T, dims=("gene", "mouse"))
    options = {"scale": True, "transform": "log1p", "select": {"gene": slice(20, 200)}}
    options |= {"samples": list(range(5, 35)), "min_std": 0.4, "alpha": 0.2, "method": "triples"}
    result = npc_dask.estimate(data, sample_dim="mouse", **options)
    call = html.unescape(re.search("<pre>(.*)</pre>", result.to_html(), re.DOTALL)[1])
    again = eval(call, {"npc_dask": npc_dask, "data": data})
    np.testing.assert_array_equal(again.gram.matrix, result.gram.matrix)
    assert (again.alpha, again.method) == (0.2, "triples")


def test_scores_and_a_test_of_ones_own(draw):
    def lenient(lengths):
        return 0.5

    result = npc_dask.estimate_from_scores(draw(d=5), leftover=np.ones(40), method=lenient)
    page = result.to_html(loadings=xr.DataArray(np.ones((0, 9)), dims=("component", "x")))
    for words in (
        "0 components by the chosen method",
        "method=...,  # lenient",
        "no component to show",
    ):
        assert words in page


def test_mistakes_leave_files_alone(golub, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("mine")
    for options, message in [
        ({}, "already exists"),
        ({"overwrite": True, "color": "kind"}, "no annotation 'kind'"),
        ({"overwrite": True, "loadings": np.ones((2, 9))}, "npc_dask.loadings"),
        ({"overwrite": True, "labels": ["a"]}, "give a DataFrame"),
    ]:
        with pytest.raises(npc_dask.NpcError, match=message):
            golub.to_html(path, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_the_page_leads_with_the_recommendation_and_explains_each_component(draw):
    times = xr.date_range("2001-01-01", periods=48, freq="MS", calendar="noleap")
    x = draw(48, 1) + 9 * np.outer(np.cos(np.arange(48) * np.pi / 6), np.ones(300))
    result = npc_dask.estimate(xr.DataArray(x, {"time": times}, ("time", "x")), method="elbow")
    page = replace(result, n_components=7).to_html()
    assert "<h1>2 components</h1>" in page
    assert re.search(r"PC1</th>.*?<td>season \(\d+%\)</td>", page)
    scree, courses, *_ = words_in_pictures(page)
    assert {"noise edge", "recommended: 2", "count = 7"} <= scree
    assert {"PC1", "PC2", "time", "2001-01-01"} <= courses


@pytest.mark.parametrize(("n_groups", "is_coloured"), [(40, True), (100, False)])
def test_groups_that_would_leave_most_dots_grey_colour_nothing_unasked(n_groups, is_coloured):
    rng = np.random.default_rng(0)
    group = np.arange(300) % n_groups
    x = rng.normal(size=(n_groups, 1))[group] * rng.normal(size=400) + rng.normal(size=(300, 400))
    family = ("person", np.char.add("f", group.astype(str)))
    data = xr.DataArray(x, {"family": family}, ("person", "gene"))
    result = npc_dask.estimate(data, sample_dim="person", method="auto")
    assert result.components["goes_with"].iloc[0] == "family"
    assert ("coloured by family" in result.to_html()) == is_coloured
