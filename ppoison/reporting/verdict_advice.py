"""What a verdict tells the owner to do about each kind of thief, and why."""

from collections.abc import Mapping

from ppoison.errors import some
from ppoison.reporting.verdict_format import Verdict, upgraded
from ppoison.reporting.verdict_terms import Row, name, percent, points

_ONE_ACCOUNT = "That is for a thief with one account."
_NEEDS = ", which takes p ≤ 1e-06"
_SETS = {
    "test": "the test images",
    "jpeg": "JPEG images",
    "rescaled": "rescaled images",
    "moved": "slightly moved images",
    "brightness": "darker and brighter images",
    "second": "your second set",
}


def advice(verdict: Verdict, level: str) -> tuple[str, str]:
    """What to do about this kind of thief, and why."""
    verdict = upgraded(verdict)
    chosen, rows = verdict["recommendation"][level], {r["defense"]: r for r in verdict["rows"] if r["holds"] == level}
    if chosen["defense"] is None:
        return "No verdict.", (
            f"Jobs failed that could have changed the advice: {some(chosen['failed'])}. Mend the cause and run the "
            "same command again, or leave them out with audit.defenses or audit.thieves."
        )
    plain, labels = (_accuracy(verdict, rows[defense]) for defense in ("none", "argmax"))
    why = [f"With no defense, the thief's model is right {plain} of the time; with labels only, {labels}."]
    if (sent := chosen["most_queries"]) and sent < verdict["budget"]:
        why.append(f"It sent only {sent:,} queries, and more would raise that.")
    elif level == "foreign" and verdict["budgets"] and not chosen["queries_to_copy_undefended"]:
        why.append("That is not yet a copy, but more queries may make one: audit again with more of them.")
    alone, marks = chosen["without_api"], chosen["status"] == "marks"
    if alone:
        means = "it prints itself" if alone["thief"].startswith("alone_printed") else "it labels itself"
        why.append(f"With no query at all, from images that {means}, it gets {alone['acc']:.1%}.")
        if alone["is_copy"]:
            why.append("That is already as good as a copy.")
    if marks:
        headline = f"Use {name(chosen)}, which proves a copy that nothing prevents."
        headline += " A careful thief can escape it." * bool(chosen["proof"]["escapes"])
        if (strongest := rows[chosen["strongest"]])["defense"] != "none":
            why.append(f"The best confirmed setting, {name(strongest)}, lets it reach {_accuracy(verdict, strongest)}.")
    elif chosen["defense"] == "none":
        headline, more = _without_a_defense(rows, bool(alone and alone["as_good"]))
        why.append(more)
    elif chosen["defense"] == "argmax":
        headline = "Serve labels only."
        why.append(_cost(chosen))
    else:
        headline = f"Use {name(chosen)}." + (" But see the warnings." if verdict["warnings"] else "")
        why.append(f"With {chosen['defense']}, {_accuracy(verdict, chosen)}. {_cost(chosen)}")
        if chosen["honest_alarms"] is not None:
            why.append("Users whose images differ from yours may get wrong answers, so run it to watch only at first.")
            why += _accounts(verdict, chosen["defense"], level)
    if verdict.get("baseline") == "none":
        why.append("Labels only is over your limits, so it is not advised: audit.max_l1=2 would allow it.")
    if marks and alone and alone["as_good"]:
        why.append("So no defense of the API can help, and a thief who never asks carries no mark.")
    if not marks and chosen["defense"] != "none" and (chosen["queries_to_copy"] or (alone and alone["is_copy"])):
        why.append("It slows the thief, and does not prevent a copy.")
    if undecided := [name(row) for row in rows.values() if row["status"] == "undecided"]:
        why.append(f"Undecided: {', '.join(undecided)}.")
    proof = _proof(chosen["proof"], rows["argmax"])
    if marks:
        proof.append("Publish the digest that the export prints, and test a suspect with python -m ppoison.verify.")
    return headline, "\n".join(
        " ".join(each) for each in (why, _with_confidences(verdict, chosen, rows), proof) if each
    )


def _accuracy(verdict: Verdict, row: Row) -> str:
    balanced = row.get("worst_balanced_acc") if verdict["imbalanced"] else None
    return percent(row["worst_acc"]) + ("" if balanced is None else f" ({balanced:.1%} balanced)")


def _without_a_defense(rows: Mapping[str, Row], futile: bool) -> tuple[str, str]:
    """It claims no more than was tried."""
    if futile:
        return "No defense of the API can help.", "All that the API saves it is the labelling."
    tried = [name(row) for row in rows.values() if row["status"] in ("broken", "beaten", "undecided")]
    costly = sum(row["status"] == "too costly" and row["worst_acc"] is None for row in rows.values())
    over = f" {costly} more cost honest users too much to be tried." if costly else ""
    if not tried:
        return "Labels only was not shown to help.", "No other defense was tried." + over
    return "No defense that was tried was shown to help.", f"The audit tried {some(tried, 4)}.{over}"


def _with_confidences(verdict: Verdict, chosen: Row, rows: Mapping[str, Row]) -> list[str]:
    if not (row := chosen["with_confidences"]):
        return []
    saved, noise = rows["none"]["worst_acc"] - row["worst_acc"], row["noise"] or 0
    if saved <= noise:
        worth = "which is within the noise of no defense"
    elif abs(row["worst_acc"] - rows["argmax"]["worst_acc"]) <= noise:
        worth = f"which is as safe as labels only, within the noise, and saves {points(saved)} points"
    else:
        worth = f"which saves {points(saved)} points"
    said = [f"If you must serve confidences, the best setting is {name(row)}: {_accuracy(verdict, row)}, {worth}."]
    return said + [_ONE_ACCOUNT] * (row["honest_alarms"] is not None)


def _proof(row: Row | None, labels: Row) -> list[str]:
    if not row:
        return []
    p_value = "p < 1e-300" if row["p_value"] < 1e-300 else f"p = {row['p_value']:.1g}"
    found = f"Behind {name(row)}, its best model ({percent(row['worst_acc'])})"
    ways = [
        ("from the top labels alone" if each["budget"] is None else f"from {each['budget']:,} queries")
        + f" ({each['acc']:.1%}, p = {each['p_value']:.1g})"
        for each in row["escapes"]
    ]
    by_labels = any(each["budget"] is None for each in row["escapes"])
    if not row["proved"]:
        if by_labels:
            return [f"Behind {name(row)}, a copy {ways[0]} could not be proved{_NEEDS}, so the mark is no remedy."]
        return [f"{found} could not be proved to be a copy ({p_value}){_NEEDS}."]
    over = " That setting is over the limits on honest users' cost, so it is not advised." * (
        row["status"] == "too costly"
    )
    said = [f"{found} can be proved to be a copy ({p_value}). {_cost(row)}{over}"]
    if ways:
        said.append(f"But a copy {', or '.join(ways)} could not be proved.")
    if not (row["gives_labels"] or by_labels):
        said.append(f"A thief who keeps only the top labels gets {percent(labels['worst_acc'])}, and a fainter mark.")
    return said


def _cost(row: Row) -> str:
    if row["honest_loss"] < 0.0005:
        free = "In these tests the setting cost honest users no accuracy"
        return free + ", but they get no confidences" * row["gives_labels"] + "."
    loss = f"{points(row['honest_loss'])} points of accuracy, on {_SETS[row['honest_worst_set']]}"
    return f"The setting costs honest users up to {loss}" + ", and they get no confidences" * row["gives_labels"] + "."


def _accounts(verdict: Verdict, defense: str, level: str) -> list[str]:
    if len(ladder := [row for row in verdict["accounts"] if row["defense"] == defense]) < 2 or level != "foreign":
        return [_ONE_ACCOUNT]
    steps = ", ".join(f"{percent(row['worst_acc'])} with {row['accounts']:,} accounts" for row in ladder[1:])
    end = f"{ladder[-1]['accounts']:,} accounts " + ("undo it" if ladder[-1]["undone"] else "do not yet undo it")
    return [f"It rests on accounts being hard to get: {end}. The copy reaches {steps}."]
