"""The import paths of earlier releases. Each gives the very module that now holds its names."""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

MOVED = {
    "ppoison.allocator": "ppoison.runtime.allocator",
    "ppoison.angular": "ppoison.experiment.analysis",
    "ppoison.attacks.held": "ppoison.attacks.buffers",
    "ppoison.attacks.own_kind": "ppoison.attacks.in_distribution",
    "ppoison.blackbox": "ppoison.api.blackbox",
    "ppoison.cache": "ppoison.store.cache",
    "ppoison.console": "ppoison.runtime.console",
    "ppoison.data.arrays": "ppoison.data.sources.arrays",
    "ppoison.data.cifar": "ppoison.data.sources.cifar",
    "ppoison.data.class_order": "ppoison.data.sources.class_order",
    "ppoison.data.decode": "ppoison.data.sources.decode",
    "ppoison.data.download": "ppoison.data.sources.download",
    "ppoison.data.file_images": "ppoison.data.sources.file_images",
    "ppoison.data.folder": "ppoison.data.sources.folder",
    "ppoison.data.idx": "ppoison.data.sources.idx",
    "ppoison.data.label_tables": "ppoison.data.sources.label_tables",
    "ppoison.data.layout": "ppoison.data.sources.layout",
    "ppoison.data.photos": "ppoison.data.sources.photos",
    "ppoison.data.scan": "ppoison.data.sources.scan",
    "ppoison.data.source": "ppoison.data.sources.base",
    "ppoison.data.synthetic": "ppoison.data.sources.synthetic",
    "ppoison.data.training": "ppoison.data.batches",
    "ppoison.data.user": "ppoison.data.sources.user",
    "ppoison.defenses.angles": "ppoison.defenses.mad_objective",
    "ppoison.defenses.jacobian": "ppoison.defenses.mad_jacobian",
    "ppoison.devices": "ppoison.runtime.devices",
    "ppoison.files": "ppoison.store.files",
    "ppoison.fitting": "ppoison.experiment.cached_training",
    "ppoison.hashing": "ppoison.store.hashing",
    "ppoison.models.backbones": "ppoison.models.pretrained.backbones",
    "ppoison.models.dry_run": "ppoison.models.loading.dry_run",
    "ppoison.models.finetuned": "ppoison.models.pretrained.finetuned",
    "ppoison.models.folders": "ppoison.models.loading.folders",
    "ppoison.models.frozen": "ppoison.models.pretrained.frozen",
    "ppoison.models.graph_devices": "ppoison.models.loading.graph_devices",
    "ppoison.models.hardened": "ppoison.models.defended_victims",
    "ppoison.models.hub": "ppoison.models.loading.hub",
    "ppoison.models.libraries": "ppoison.models.loading.libraries",
    "ppoison.models.model_files": "ppoison.models.loading.model_files",
    "ppoison.models.onnx_files": "ppoison.models.loading.onnx_files",
    "ppoison.models.own_weights": "ppoison.models.loading.own_weights",
    "ppoison.models.probe": "ppoison.models.pretrained.probe",
    "ppoison.models.programs": "ppoison.models.loading.model_files",
    "ppoison.models.several_outputs": "ppoison.models.loading.several_outputs",
    "ppoison.models.trial": "ppoison.models.loading.dry_run",
    "ppoison.models.weights": "ppoison.models.loading.weights",
    "ppoison.plan": "ppoison.experiment.plan",
    "ppoison.reporting.angles": "ppoison.reporting.analysis_plot",
    "ppoison.scoring": "ppoison.experiment.scoring",
    "ppoison.server": "ppoison.api.server",
    "ppoison.stages": "ppoison.experiment.stages",
    "ppoison.storage": "ppoison.store.storage",
    "ppoison.surrogates": "ppoison.experiment.surrogates",
    "ppoison.team": "ppoison.runtime.team",
    "ppoison.training": "ppoison.models.trainer",
    "ppoison.wiring.analysis": "ppoison.wiring.jobs.analysis_job",
    "ppoison.wiring.analysis_job": "ppoison.wiring.jobs.analysis_job",
    "ppoison.wiring.audit_field": "ppoison.wiring.jobs.audit_roster",
    "ppoison.wiring.audit_job": "ppoison.wiring.jobs.audit_job",
    "ppoison.wiring.cli": "ppoison.wiring.launch.cli",
    "ppoison.wiring.describe": "ppoison.wiring.config.describe",
    "ppoison.wiring.export_job": "ppoison.wiring.jobs.export_job",
    "ppoison.wiring.finished": "ppoison.wiring.jobs.reopen",
    "ppoison.wiring.job": "ppoison.wiring.jobs.job",
    "ppoison.wiring.memory": "ppoison.wiring.config.memo",
    "ppoison.wiring.placement": "ppoison.wiring.launch.placement",
    "ppoison.wiring.planning": "ppoison.wiring.config.planning",
    "ppoison.wiring.preflight": "ppoison.wiring.launch.preflight",
    "ppoison.wiring.progress": "ppoison.wiring.launch.progress",
    "ppoison.wiring.ranks": "ppoison.wiring.launch.ranks",
    "ppoison.wiring.record": "ppoison.wiring.launch.record",
    "ppoison.wiring.roles": "ppoison.wiring.config.roles",
    "ppoison.wiring.selfcheck_job": "ppoison.wiring.jobs.selfcheck_job",
    "ppoison.wiring.sizes": "ppoison.wiring.config.sizes",
    "ppoison.wiring.sources": "ppoison.wiring.config.sources",
    "ppoison.wiring.yaml_files": "ppoison.wiring.config.yaml_files",
}
# `python -m` starts a command under this name, though `import` gives the module that had it before.
_COMMANDS = {"ppoison.cache": "ppoison.cache_command"}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, origin=fullname) if fullname in MOVED else None

    def get_code(self, fullname: str) -> CodeType:
        target = _COMMANDS.get(fullname, MOVED[fullname])
        return compile(f"import runpy; runpy.run_module({target!r}, run_name='__main__')", fullname, "exec")

    def exec_module(self, module: ModuleType) -> None:
        # Python hands out whatever stands in sys.modules once this returns.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Let `import` find the old paths. It goes first, ahead of any file that an upgrade left behind."""
    if not any(isinstance(finder, _Redirect) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Redirect())


def attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: `ppoison.cache` needed no import of its own once ppoison had loaded it."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


def attributes(package: str) -> Callable[[str], ModuleType]:
    """The whole `__getattr__` of a package from which modules have moved."""
    return partial(attribute, package)
