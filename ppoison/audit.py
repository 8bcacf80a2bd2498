"""`python -m ppoison.audit`: set every thief on every defense, and say which defense to deploy."""

import sys

from omegaconf import DictConfig

from ppoison.wiring.jobs import audit_launch
from ppoison.wiring.launch import cli


def task(cfg: DictConfig) -> None:
    cli.import_stack()
    from ppoison.wiring.jobs import audit_job

    audit_job.run(cfg)


def main() -> None:
    sys.argv[1:] = audit_launch.arguments(sys.argv[1:])
    cli.main(task, "audit")


if __name__ == "__main__":
    main()
