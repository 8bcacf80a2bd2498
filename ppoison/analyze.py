"""`python -m ppoison.analyze`: the angle by which a defense turns a training attacker's gradient."""

from omegaconf import DictConfig

from ppoison.wiring.launch import cli


def task(cfg: DictConfig) -> None:
    cli.import_stack()
    from ppoison.wiring.jobs import analysis_job

    analysis_job.run(cfg)


if __name__ == "__main__":
    cli.main(task, "analyze")
