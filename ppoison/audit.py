"""`python -m ppoison.audit`: set every thief on every defense, and say which defense to deploy."""

import sys

from omegaconf import DictConfig

from ppoison.wiring.launch import cli


def task(cfg: DictConfig) -> None:
    cli.import_stack()
    from ppoison.wiring.jobs import audit_job

    audit_job.run(cfg)


def main() -> None:
    # The audit launches its own jobs, so it needs no -m, and a launcher must not get the audit itself.
    sys.argv[1:] = [word for word in sys.argv[1:] if word not in ("-m", "--multirun")]
    cli.main(task, "audit")


if __name__ == "__main__":
    main()
