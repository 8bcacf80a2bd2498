"""`python -m ppoison.prepare`: download, check and index what the same arguments would need in a run."""

from omegaconf import DictConfig

from ppoison.wiring.launch import cli


def task(composed: DictConfig) -> None:
    from ppoison.wiring import config
    from ppoison.wiring.config import planning

    cfg = config.resolve(composed)
    plan = planning.plan(cfg)
    print(
        f"{cfg['dataset']['name']} is ready: {len(plan.data.train.labels)} training and {len(plan.data.test.labels)} "
        f"test images of {plan.data.train.images.shape}, {len(plan.data.classes)} classes; "
        f"{len(plan.pool)} images to draw queries from."
    )


if __name__ == "__main__":
    cli.main(task, "prepare")
