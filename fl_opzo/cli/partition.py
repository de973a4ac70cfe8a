"""`fl-opzo partition`: split one pooled table into client files."""

from pathlib import Path

from fl_opzo.cli.terminal import err, say
from fl_opzo.data.partition import write_partition
from fl_opzo.data.spelling import count
from fl_opzo.settings.data import DataOptions


def partition(
    source: str,
    options: DataOptions,
    *,
    clients: int,
    dirichlet: float | None,
    by: str | None,
    out: Path,
    seed: int,
    force: bool,
) -> None:
    result = write_partition(
        source, options, clients=clients, dirichlet=dirichlet, by=by, out=out, seed=seed, force=force
    )
    for notice in result.notices:
        say(notice, console=err)
    for warning in result.warnings:
        say(f"Warning: {warning}", console=err, style="yellow")
    sizes = sorted(result.rows.values())
    each = f"{sizes[0]:,}" if sizes[0] == sizes[-1] else f"{sizes[0]:,} to {sizes[-1]:,}"
    say(f"Shuffled {count(sum(sizes), 'row')} into {count(len(sizes), 'file')} in {out}, with {each} in each.")
