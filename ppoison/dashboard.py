"""`python -m ppoison.dashboard --entity NAME`: save a W&B workspace with the trade-off panels."""

import argparse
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
    curves = [
        panels.LinePlot(title=f"{stage} loss", x=f"{stage}/epoch", y=[f"{stage}/loss"])
        for stage in ("victim", "surrogate", "attacker")
    ]
    sections = {
        "Trade-off": trade_offs,
        "Training": curves,
        "Queries": [panels.WeavePanelSummaryTable(table_name="samples")],
    }
    return spaces.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[spaces.Section(name=title, panels=each, is_open=True) for title, each in sections.items()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ppoison.dashboard", description=__doc__)
    parser.add_argument("--entity", required=True, help="your W&B user or team")
    parser.add_argument("--project", default="ppoison")
    parser.add_argument("--dry-run", action="store_true", help="list the panels, and save nothing")
    args = parser.parse_args()
    with exit_on_user_error():
        built = workspace(args.entity, args.project)
        if args.dry_run:
            for section in built.sections:
                print(
                    f"{section.name}:",
                    *(getattr(each, "title", "samples") for each in section.panels),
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
