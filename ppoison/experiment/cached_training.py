"""The step that victim, surrogate and attacker share: train a network, or fetch it from the cache."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ppoison.data import Images
from ppoison.experiment.plan import Role
from ppoison.models import Learner, Network
from ppoison.models.trainer import Training
from ppoison.part import Part
from ppoison.runtime.memory import naming_the_remedy
from ppoison.store.cache import Cache
from ppoison.store.hashing import derive_seed, digest
from ppoison.store.storage import Entry
from ppoison.tracking import Tracker


@dataclass(frozen=True)
class Fitted:
    """A network in eval mode. `key` is a digest of its weights and its code; `facts` go into the result."""

    network: Network
    key: str
    facts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitter:
    cache: Cache
    training: Training = field(default_factory=Training)
    tracker: Tracker = field(default_factory=Tracker)

    @property
    def leads(self) -> bool:
        """Whether this is the first rank, which alone asks, scores and writes."""
        return self.training.team.leads

    def fit(
        self,
        stage: str,
        role: Role,
        learner: Part[Learner],
        seed: int,
        data_key: object,
        data: Callable[[], tuple[Images, Tensor]],
        **offered: Any,
    ) -> Fitted:
        """Train on `data()`, unless the cache knows `data_key`. The learner gets what it takes of `offered`."""

        def build(workdir: Path) -> Entry:
            module = learner.build(network=role.network.initial(seed, stage), recipe=role.recipe, **offered)
            batches = module.data(*data(), derive_seed(seed, stage))
            remedy = (
                f"Lower {stage}.batch_size, which is {role.recipe.batch_size}, or set trainer.precision=bf16-mixed."
            )
            with naming_the_remedy(f"training the {stage}", remedy):
                self.training.fit(
                    stage, module, batches, workdir=workdir, on_epoch=lambda rows: self.tracker.curve(stage, rows)
                )
            state = {name: each.cpu().contiguous() for name, each in module.network.body.state_dict().items()}
            return {
                "state_dict": state,
                "digest": digest(state),
                "history": module.history,
                "facts": module.facts(),
            }

        entry = self.cache.fetch(stage, self._settings(role, learner, seed, data_key), build, together=True)
        self.tracker.curve(stage, entry["history"])
        network = learner.build(network=role.network.blank(), recipe=role.recipe, **offered).network
        network.body.load_state_dict(entry["state_dict"])
        return self.adopt(network, role, entry["digest"], entry["facts"])

    def has(self, stage: str, role: Role, learner: Part[Learner], seed: int, data_key: object) -> bool:
        """Whether `fit` would find it in the cache."""
        return self.cache.team.share(self.cache.path(stage, self._settings(role, learner, seed, data_key)).exists())

    def _settings(self, role: Role, learner: Part[Learner], seed: int, data_key: object) -> dict[str, Any]:
        settings = {"role": role.identity, "learner": learner.identity, "seed": seed, "data": data_key}
        return settings | {"trainer": self.training.identity}

    def adopt(self, network: Network, role: Role, weights: str, facts: Mapping[str, float] | None = None) -> Fitted:
        """Put a finished network to work. `weights` is a digest of them."""
        return Fitted(network.to(self.training.device).eval(), digest(role.network.identity, weights), facts or {})
