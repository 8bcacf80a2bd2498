"""From a folder of jobs to tables, pictures and one page. It imports neither torch nor Lightning."""

from ppoison.reporting.assemble import Report, report

__all__ = ["Report", "report"]
