"""report.html: one file that needs no network."""

import html
from typing import Any

import pandas as pd


def render(
    summary: dict[str, Any],
    models: pd.DataFrame,
    clients: pd.DataFrame,
    history: pd.DataFrame,
    path: pd.DataFrame | None,
) -> str:
    return f"<!doctype html><meta charset=utf-8><title>fl-opzo</title><p>{html.escape(summary['verdict']['text'])}"
