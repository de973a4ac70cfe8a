"""The families. To add one, write a module with a `Family` and list it here; to add a peer, list it in a `Case`.

Results are compared run by run, so a case keeps its name, problem and seeds once it is published.
"""

from experiments.scoreboard.families import (
    claims,
    control,
    curves,
    drawn,
    faults,
    learning,
    many_parameters,
    mixed,
    networks,
    noisy,
    one_point,
    outside,
    paper,
    private,
    tables,
    tuning,
)

# Those with long cases come first, so that the workers end together.
FAMILIES = {
    family.name: family
    for family in (
        drawn.FUNCTIONS,
        drawn.TABLES,
        tuning.FAMILY,
        private.FAMILY,
        learning.PUBLISHED,
        learning.NOISY,
        learning.INTERVALS,
        curves.FAMILY,
        mixed.LME4,
        mixed.CLAIMS,
        networks.FAMILY,
        control.FAMILY,
        control.ABLATION,
        claims.FAMILY,
        paper.FAMILY,
        outside.CURVE_FITS,
        outside.COCO,
        one_point.FAMILY,
        many_parameters.FAMILY,
        noisy.FAMILY,
        faults.FAMILY,
        tables.FAMILY,
    )
}
