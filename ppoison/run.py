"""`python -m ppoison.run`: steal a defended classifier, once or (with -m) as a sweep."""

from omegaconf import DictConfig

from ppoison.wiring import cli


def task(cfg: DictConfig) -> None:
    # Launchers pickle this function with its globals, and --help should not wait for Lightning.
    cli.import_stack()
    from ppoison.wiring import job

    job.run(cfg)


if __name__ == "__main__":
    cli.main(task)
