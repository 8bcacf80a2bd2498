"""`python -m ppoison.dashboard --entity NAME`: save a W&B workspace with the trade-offs and the curves."""

import argparse
import os
from typing import Any

from ppoison.errors import UserError, exit_on_user_error, last_line, require
from ppoison.tracking.to_wandb import client, logged_in

_TRADE_OFFS = {
    "defender_acc": "defender's accuracy",
    "l1_test": "L1 distance",
    "eps": "strength",
    "queries_used": "queries",
}


def workspace(entity: str, project: str, name: str = "ppoison trade-offs") -> Any:
    """The workspace, unsaved. Building it needs no network."""
    client()
    spaces = require("wandb_workspaces.workspaces", "dashboard", "The dashboard")
    panels = require("wandb_workspaces.reports.v2", "dashboard", "The dashboard")
    attacker = panels.SummaryMetric("attacker_acc")
    trade_offs = [
        panels.ScatterPlot(title=f"Attacker's accuracy against {title}", x=panels.SummaryMetric(key), y=attacker)
        for key, title in _TRADE_OFFS.items()
    ]

    def curve(stage: str, figure: str, title: str, by: str | None = None) -> Any:
        """With `by`, a line for each value of that key, and a band for the runs that share it."""
        grouping = (
            {"groupby": panels.Config(by), "groupby_aggfunc": "mean", "groupby_rangefunc": "minmax"} if by else {}
        )
        return panels.LinePlot(title=title, x=f"{stage}/epoch", y=[f"{stage}/{figure}"], **grouping)

    sections = {
        "Trade-off": trade_offs,
        "The copy": [
            curve("attacker", "test_acc", "The copy's accuracy at each ε", by="defense.eps"),
            curve("attacker", "fidelity", "The copy's fidelity at each ε", by="defense.eps"),
            curve("attacker", "test_acc", "The copy's accuracy in each job"),
        ],
        "Training": [
            *(curve(stage, "loss", f"{stage} loss") for stage in ("victim", "surrogate", "attacker")),
            *(curve(stage, "test_acc", f"{stage} accuracy") for stage in ("victim", "surrogate")),
        ],
        "Queries": [panels.WeavePanelSummaryTable(table_name="samples")],
    }
    return spaces.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[spaces.Section(name=title, panels=value, is_open=True) for title, value in sections.items()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ppoison.dashboard", description=__doc__)
    entity = os.environ.get("WANDB_ENTITY")
    parser.add_argument("--entity", default=entity, required=not entity, help="your W&B user or team")
    parser.add_argument("--project", default=os.environ.get("WANDB_PROJECT", "ppoison"))
    parser.add_argument("--dry-run", action="store_true", help="list the panels, and save nothing")
    args = parser.parse_args()
    with exit_on_user_error():
        built = workspace(args.entity, args.project)
        if args.dry_run:
            for section in built.sections:
                print(
                    f"{section.name}:",
                    *(getattr(panel, "title", "samples") for panel in section.panels),
                    sep="\n  ",
                )
            return
        if not logged_in():
            raise UserError("Saving a workspace needs a W&B login. Run `wandb login`, or add --dry-run.")
        try:
            print(built.save().url)
        except Exception as error:  # a project that is not there comes back as nearly any error
            raise UserError(
                f"W&B did not save the workspace in {args.entity}/{args.project} ({last_line(error)}). Check --entity "
                "and --project: the project exists only once a run has reached it."
            ) from error


if __name__ == "__main__":
    main()
