"""The commands."""

import json
import sys
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, cast

import typer

import npc_dask
from npc_dask.cli.flags import Command, Ready, with_pass_flags
from npc_dask.cli.session import answer, printing, say, session, set_stdout, warn
from npc_dask.errors import InputError
from npc_dask.options import Options

app = typer.Typer(
    help="How many principal components are real? One Dask pass and a statistical test.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PROJECT_FLAGS = (
    *("variable", "sample_dim", "level", "samples", "missing_value", "storage_options"),
    *("missing", "memory", "threads", "scratch"),
)


def _output(help: str, *names: str, metavar: str = "FILE") -> object:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="What to write")


Paths = Annotated[
    list[str],
    typer.Argument(metavar="PATH...", help="A file, store, folder, glob or URL, or several."),
]
Alpha = Annotated[float, typer.Option(help="The tests' level: the count is the first k above it.")]
Most = Annotated[int | None, typer.Option(help="Count no further than this.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, _output("Replace outputs that exist.", "--overwrite", metavar="")]
Kept = Annotated[str | None, _output("The IDs that --ld-prune or --most-variable keeps.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same data.")]
Components = Annotated[int, typer.Option("--n-components", "-m", help="The true count.")]
SampleCount = Annotated[int, typer.Option("--n-samples", "-n", help="How many samples.")]


@app.callback(invoke_without_command=True)
def _common(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    # Redirected on Windows it is in a code page, which need not hold a label or a path.
    set_stdout(errors="backslashreplace")
    if version:
        typer.echo(f"npc-dask {npc_dask.__version__}")
        raise typer.Exit


@app.command(cls=Command)
@with_pass_flags
def estimate(
    paths: Paths,
    *,
    alpha: Alpha = 0.1,
    method: Annotated[
        str, typer.Option(help="auto for the recommended count; or any that compare lists.")
    ] = "dagostino",
    max_components: Most = None,
    as_json: Json = False,
    output: Annotated[str | None, _output("The result, as .zarr or .nc.", "--output", "-o")] = None,
    scores: Annotated[str | None, _output("The scores, as .csv, or .eigenvec for plink2.")] = None,
    loadings: Annotated[
        str | None, _output("The loadings, as .zarr, .nc, .tif, .ome.zarr or .nii.gz.")
    ] = None,
    denoised: Annotated[
        str | None, _output("The data rebuilt from its components, in the same formats.")
    ] = None,
    shrink: Annotated[
        bool, _output("Denoise better: give faint components less weight.", "--shrink", metavar="")
    ] = False,
    n_components: Annotated[
        int | None, _output("How many components every output holds.", metavar="K")
    ] = None,
    kept: Kept = None,
    report: Annotated[str | None, _output("A report, as one HTML file.")] = None,
    labels: Annotated[str | None, _output("A table of sample annotations to join.")] = None,
    color: Annotated[str | None, _output("The annotation to colour by.", metavar="NAME")] = None,
    overwrite: Overwrite = False,
    options: Options,
    ready: Ready,
) -> None:
    """Count the components of data, or of saved Gram matrices added up."""
    from npc_dask.api.functions import MIN_SAMPLES, Method, check_settings, wrong_way_round
    from npc_dask.api.opening import Opened, open_input
    from npc_dask.cli.deliverables import Deliverables
    from npc_dask.report.text import result_summary

    check_settings(alpha=alpha, method=method, max_components=max_components)
    deliverables = Deliverables(
        output=output,
        scores=scores,
        loadings=loadings,
        denoised=denoised,
        shrink=shrink,
        n_components=n_components,
        kept=kept,
        report=report,
        labels=labels,
        color=color,
        overwrite=overwrite,
    )
    deliverables.check(paths, options)
    data = open_input(paths, options, MIN_SAMPLES, labels)
    deliverables.check_against(data)
    if isinstance(data, Opened):
        warn(filter(None, [wrong_way_round(data.samples)]))
        data = replace(data, n_components=n_components or 0)
    how = ready()
    result = npc_dask.estimate(
        data, alpha=alpha, method=cast(Method, method), max_components=max_components, **how
    )
    try:
        deliverables.write(result, data, how)
    finally:  # neither the files nor the answer may be lost to a failure of the other
        answer(json.dumps(result.to_dict()) if as_json else result_summary(result, warnings=False))
        warn(result.warnings)
    if scores and n_components is None and not result.n_components:
        warn(["The count is 0, so the scores have no columns: ask for some with --n-components."])


@app.command(cls=Command)
@with_pass_flags
def gram(
    paths: Paths,
    *,
    output: Annotated[str, _output("The matrix, as .zarr or .nc.", "--output", "-o")],
    kept: Kept = None,
    overwrite: Overwrite = False,
    options: Options,
    ready: Ready,
) -> None:
    """Make the pass and save the Gram matrix, which estimate and compare then take as PATH."""
    from npc_dask.api.opening import open_input
    from npc_dask.cli.deliverables import Deliverables
    from npc_dask.report.text import gram_summary

    deliverables = Deliverables(output=output, kept=kept, overwrite=overwrite)
    deliverables.check(paths, options)
    data = open_input(paths, options)
    deliverables.check_against(data)
    made = npc_dask.compute_gram(data, **ready())
    made.save(deliverables.output or output, overwrite=overwrite)
    say(f"Wrote the Gram matrix to {deliverables.output}.")
    deliverables.write_kept(made, data)
    answer(gram_summary(made, warnings=False))
    warn(made.origin.warnings)


@app.command(cls=Command)
@partial(with_pass_flags, only=_PROJECT_FLAGS)
def project(
    paths: Paths,
    *,
    loadings: Annotated[
        str, typer.Option(help="What estimate --loadings wrote, as .zarr or .nc.", metavar="FILE")
    ],
    correct_shrinkage: Annotated[
        bool,
        typer.Option("--correct-shrinkage", help="Undo the pull of new samples' scores towards 0."),
    ] = False,
    absent: Annotated[
        str,
        typer.Option(
            help="Skip variants that the data does not list, or read them as the reference.",
            metavar="[skip|reference]",
        ),
    ] = "skip",
    scores: Annotated[
        str | None,
        _output("As .csv, or .eigenvec for plink2; else printed.", "--scores", "--output", "-o"),
    ] = None,
    n_components: Annotated[
        int | None, _output("How many components to write; all by default.", metavar="K")
    ] = None,
    overwrite: Overwrite = False,
    options: Options,
    ready: Ready,
) -> None:
    """Score new samples on the components of saved loadings."""
    from npc_dask.api.components.projection import first_components
    from npc_dask.cli.deliverables import Deliverables
    from npc_dask.report.score_files import write_table

    deliverables = Deliverables(scores=scores, overwrite=overwrite)
    deliverables.check([*paths, loadings], options)
    target = deliverables.scores
    known = first_components(loadings, n_components, options.get("storage_options"))
    how: dict[str, Any] = {**options, **ready()}
    del how["progress"]
    how["absent"] = absent
    found = npc_dask.project(paths, known, correct_shrinkage=correct_shrinkage, **how)
    say(found.attrs["report"])
    warn(found.attrs["warnings"].splitlines())
    labels = {str(name): one.to_numpy() for name, one in found["sample"].coords.items()}
    samples, numbers = labels.pop("sample"), found["component"].to_numpy()
    set_stdout(encoding="utf-8", errors="replace", newline="")  # a table, as in a file
    with printing():
        write_table(
            target, samples, labels, found.to_numpy(), components=numbers, overwrite=overwrite
        )
    if target:
        say(f"Wrote the scores of {len(samples):,} samples to {target}.")


@app.command(cls=Command)
@with_pass_flags
def plan(paths: Paths, *, as_json: Json = False, options: Options, ready: Ready) -> None:
    """Show what a run would read and hold, from metadata alone."""
    from npc_dask.api.opening import open_input

    planned = npc_dask.plan(open_input(paths, options), **ready())
    answer(json.dumps(planned.to_dict()) if as_json else repr(planned))


@app.command(cls=Command)
@with_pass_flags
def compare(
    paths: Paths,
    *,
    alpha: Alpha = 0.1,
    max_components: Most = None,
    as_json: Json = False,
    options: Options,
    ready: Ready,
) -> None:
    """Give every method's count in one table."""
    from npc_dask.api.functions import MIN_SAMPLES
    from npc_dask.api.opening import open_input

    data = open_input(paths, options, MIN_SAMPLES)
    table = npc_dask.compare(data, alpha=alpha, max_components=max_components, **ready())
    rows = json.loads(table.to_json(orient="index"))
    if as_json:
        answer(json.dumps(rows))
    else:
        answer(f"{'method':18}{'components':>10}")
        for method, row in rows.items():
            count = "-" if row["n_components"] is None else row["n_components"]
            answer(f"{method:18}{count:>10}  {row['note']}".rstrip())
    say(table.attrs["summary"])
    warn(table.attrs["warnings"])


@app.command()
def simulate(
    path: Annotated[str | None, typer.Argument(help="The Zarr store to write.")] = None,
    *,
    output: Annotated[str | None, typer.Option("--output", "-o", help="The same as PATH.")] = None,
    n_samples: SampleCount = 100,
    n_features: Annotated[
        str, typer.Option("--n-features", "-d", help="A number, or a shape such as 1024x1024.")
    ] = "10000",
    n_components: Components = 3,
    s: Annotated[float, typer.Option("--s", help="The weakest component's strength.")] = 0.2,
    g: Annotated[float, typer.Option("--g", help="The eigengap between components.")] = 1.0,
    beta: Annotated[float, typer.Option(help="How fast the noise variances decay.")] = 0.0,
    distribution: Annotated[str, typer.Option(help="Of the scores: normal or t3.")] = "normal",
    seed: Seed = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store.")] = False,
) -> None:
    """Draw data from the model of Jung, Lee & Ahn (2018) into a Zarr store."""
    from npc_dask.api.simulation import Distribution

    with session():
        if (path is None) == (output is None):
            raise InputError("simulate writes one store: name it once, as PATH or with --output.")
        sizes = n_features.lower().replace(",", "").split("x")
        if not all(size.isdecimal() for size in sizes):
            raise InputError(f"--n-features is {n_features!r}: give 10000 or 1024x1024, say.")
        shape = tuple(map(int, sizes))
        npc_dask.simulate(
            n_samples,
            shape,
            n_components,
            s=s,
            g=g,
            beta=beta,
            distribution=cast(Distribution, distribution),
            seed=seed,
            output=path or output,
            overwrite=overwrite,
        )
        size = " × ".join(f"{size:,}" for size in shape)
        answer(
            f"Wrote {n_samples:,} samples of {size} features with {n_components} components to "
            f"{path or output}."
        )


@app.command()
def demo(*, n_samples: SampleCount = 100, n_components: Components = 4, seed: Seed = 0) -> None:
    """Simulate a stack of megapixel images, and find how many components were put in."""
    import tempfile
    import time

    from npc_dask.report.text import result_summary

    with session(), tempfile.TemporaryDirectory(prefix="npc-dask-demo-") as folder:
        store = f"{folder}/images.zarr"
        say(f"Writing {n_samples:,} simulated images of 1024 × 1024 pixels to a temporary store…")
        npc_dask.simulate(n_samples, (1024, 1024), n_components, seed=seed, output=store)
        began = time.perf_counter()
        result = npc_dask.estimate(store, progress=sys.stderr.isatty())
        seconds = time.perf_counter() - began
        answer(result_summary(result, warnings=False))
        warn(result.warnings)
        answer(f"\nTrue count {n_components}, estimate {result.n_components}, in {seconds:.1f} s.")
