"""A summary as labelled lines, for the terminal, Flower's log and the report."""

from typing import Any

from fl_opzo.settings.lams import Lams, with_intercept

_STOPS = {
    "converged": "converged",
    "budget_spent": "the budget is spent",
    "rounds_done": "the rounds are done",
    "no_signal": "no signal in the losses",
    "callback": "the callback stopped it",
}


def result_lines(summary: dict[str, Any], folder: object = None) -> list[tuple[str, str]]:
    score, search, privacy = summary["score"], summary["search"], summary["privacy"]
    lam = with_intercept(float(summary["lam"]), float(summary.get("lam_intercept", summary["lam"])))
    if summary.get("layer_lams"):
        lam = Lams(lam.lam, tuple((f"names {glob}", float(own)) for glob, own in summary["layer_lams"].items()))
    if summary["lam_varies"]:
        lam = Lams(lam.lam, each=(lam.lam,))
    rows = "" if summary["rows"] is None else f", with {'about ' if privacy else ''}{summary['rows']:,} rows"
    lines = [
        ("Clients", f"{summary['clients']:,}{rows}"),
        ("Method", f"{summary['method']} at {lam}, on the {summary['engine']} engine"),
    ]
    if summary["route"]:
        lines.append(("Route", summary["route"]))
    if "loss" in summary:
        lines.insert(1, ("Target", f"{summary['target']}, with the {summary['loss']} loss"))
    if privacy:
        spent = f"ε = {privacy['epsilon']:g}, δ = {privacy['delta']:g}"
        unit = "person, who counts as one row" if "person" in privacy else "row"
        lines.append(
            ("Privacy", f"none: seeded noise of {spent}" if privacy["seeded"] else f"{spent}, for each {unit}")
        )
    if score and privacy:
        noisy = f"{score['by_row']:.3g} over rows, with noise: {score['low']:.3g} to {score['high']:.3g}"
        lines.append((f"Held-out {score['name']}", noisy))
    elif score and score["by_row"] is not None:
        accuracy = f"; accuracy {score['accuracy']:.1%}" if "accuracy" in score else ""
        auc = f"; AUC {score['auc']:.3f}" if "auc" in score else ""
        means = f"{score['by_row']:.4g} over rows, {score['by_client']:.4g} over clients{accuracy}{auc}"
        lines.append((f"Held-out {score['name']}", means))
        if "baseline" in score:
            lines.append(("Baseline", f"{score['baseline']:.4g} over rows, from predicting the training rows' mean"))
    elif score:
        lines.append(("Validation loss", f"{score['by_client']:.4g} over clients"))
    lines += [
        ("Rounds", f"{summary['rounds']:,}; {_STOPS.get(summary['stop_reason'], summary['stop_reason'])}"),
        ("Evaluations", f"{summary['evaluations_per_client']:,} a client, at most, for one model"),
        ("Bytes sent", _size(summary["bytes_sent"])),
    ]
    if search:
        cost = f"{search['rounds']:,} rounds and {search['evaluations_per_client']:,} evaluations a client"
        lines.append(("Whole search", f"{search['candidates']} candidates; {search['models']} models in {cost}"))
    if folder:
        lines += [("Files", str(folder)), ("Report", f"{folder}/report.html")]
    return lines


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} GB"
