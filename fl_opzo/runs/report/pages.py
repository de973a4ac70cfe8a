"""Templates, with everything escaped."""

from importlib.resources import files
from typing import Any

import jinja2

from fl_opzo.runs.report.text import number, readable


def page(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files(__package__) / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, readable=readable)
    return environment.get_template(template).render(**values)
