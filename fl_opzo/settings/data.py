"""The options that say how tables are read."""

from dataclasses import dataclass

from fl_opzo.settings.declare import choice, number, option, text, texts


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    client: tuple[str, ...] = option(
        (), texts, "COL[,COL]", "the column that names the client (default: each file is a client)"
    )
    target: str | None = option(None, text, "COL", "the column to predict, or a comparison such as 'num>0'")
    features: tuple[str, ...] = option((), texts, "A,B", "the columns to predict from (default: all others)")
    drop: tuple[str, ...] = option((), texts, "A,B", "columns to leave out")
    categorical: tuple[str, ...] = option((), texts, "A,B", "columns whose numbers are labels")
    names: tuple[str, ...] = option((), texts, "A,B", "column names for files that have no header")
    na: tuple[str, ...] = option((), texts, "[COL=]TEXT", "one more code for a missing value", repeats=True)
    missing: str = option("impute", choice("impute", "drop"), "impute|drop", "what to do with a missing feature")
    holdout: float = option(
        0.2,
        number("a share from 0 to below 1", lambda x: 0 <= x < 1),
        "SHARE",
        "the share of each client's rows kept for the final score",
    )
    time: str | None = option(None, text, "COL", "hold out the latest rows by this column, and validate forward")
