"""`python -m ppoison.run`: steal a defended classifier, once or (with -m) as a sweep."""

from typing import Any

from omegaconf import DictConfig

from ppoison.wiring.launch import cli


def task(cfg: DictConfig) -> Any:
    return cli.run_job(cfg)


if __name__ == "__main__":
    cli.main(task)
