"""The stages of an experiment, each cached under just what determines it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ppoison.api.blackbox import BlackBox
from ppoison.api.server import Server
from ppoison.attacks import Thief
from ppoison.data import Images, TensorImages, TransferSet
from ppoison.data.images import Subset
from ppoison.defenses import Defense
from ppoison.experiment.cached_training import Fitted, Fitter
from ppoison.experiment.plan import Plan
from ppoison.experiment.surrogates import INITS
from ppoison.models import Attacker, predict, weights
from ppoison.part import Part
from ppoison.recovery import Evidence
from ppoison.runtime.console import progress, say
from ppoison.store import storage
from ppoison.store.hashing import derive_seed, digest, file_digest
from ppoison.store.storage import Entry


@dataclass(frozen=True)
class Defender:
    """The victim behind its defense."""

    victim: Fitted
    defense: Part[Defense]
    surrogate: Fitted | None

    def server(self, *seed: object) -> Server:
        """A server with a new defense, so that a stateful one carries nothing from test images to queries."""
        surrogate = self.surrogate.network if self.surrogate else None
        return Server(self.victim.network, self.defense.build(surrogate=surrogate), *seed)

    @property
    def identity(self) -> list[Any]:
        return [self.victim.key, self.defense.identity, self.surrogate.key if self.surrogate else None]

    @property
    def facts(self) -> dict[str, float]:
        return {**self.victim.facts, **(self.surrogate.facts if self.surrogate else {})}


@dataclass(frozen=True)
class Theft:
    """A transfer set, and what only the experimenter knows of it: the clean posteriors, and the server's counts."""

    transfer: TransferSet
    clean: Tensor
    facts: Mapping[str, float]


@dataclass(frozen=True)
class Stages:
    plan: Plan
    fitter: Fitter

    def victim(self) -> Fitted:
        plan, train = self.plan, self.plan.data.train
        if path := plan.victim_checkpoint:
            network = plan.victim.network.blank()
            weights.load_whole(network.body, weights.read(path), path)
            return self.fitter.adopt(network, plan.victim, file_digest(path))
        key = [train.fingerprint, plan.outliers.fingerprint if plan.outliers else None]
        data = (train.images, train.labels)
        return self.fitter.fit(
            "victim",
            plan.victim,
            plan.victim_training,
            plan.victim_seed,
            key,
            lambda: data,
            outliers=plan.outliers,
        )

    def defend(self, victim: Fitted) -> Defender:
        plan = self.plan
        surrogate = INITS[plan.surrogate_init](plan, self.fitter, victim) if plan.defense.takes("surrogate") else None
        return Defender(victim, plan.defense, surrogate)

    def attack(self, defender: Defender) -> Theft:
        plan, attack = self.plan, self.plan.attack.build()
        settings = {
            "defender": defender.identity,
            "attack": {name: each for name, each in plan.attack.identity.items() if name != "memory_mb"},
            "pool": plan.pool.fingerprint,
            "seed": plan.seed,
        }
        if attack.trains:
            settings["rounds"] = [
                plan.attacker.identity | {"epochs": plan.round_epochs},
                self.fitter.training.identity,
            ]
        entry = self.fitter.cache.fetch("transfer", settings, lambda workdir: self._query(defender, workdir))
        images = plan.pool.subset(entry["indices"]) if "indices" in entry else TensorImages(entry["pixels"])
        return Theft(TransferSet(images, entry["answers"]), entry["clean"], entry["facts"])

    def recover(self, transfer: TransferSet) -> Tensor:
        plan, recovery = self.plan, self.plan.recovery.build()
        replica = plan.surrogate.network if plan.defense.takes("surrogate") else None

        def build(workdir: Path | None = None) -> Entry:
            surrogate = replica.blank(plan.seed, "thief") if replica and recovery.cached else nn.Identity()
            defense, device = plan.defense.build(surrogate=surrogate), self.fitter.training.device
            evidence = Evidence(transfer.images, transfer.answers, defense, derive_seed(plan.seed, "thief"), device)
            return {"targets": recovery.recover(evidence).float().cpu()}

        if not recovery.cached:
            return build()["targets"]
        settings = {
            "recovery": plan.recovery.identity,
            "defense": [plan.defense.identity, replica.identity if replica else None],
            "transfer": [transfer.images.fingerprint, digest(transfer.answers)],
            "seed": plan.seed,
        }
        return self.fitter.cache.fetch("recovery", settings, build)["targets"]

    def attacker(self, images: Images, targets: Tensor) -> Fitted:
        # Keyed by the targets' content, so thieves who end up with the same labels share one training.
        key = [images.fingerprint, digest(targets)]
        return self.fitter.fit(
            "attacker", self.plan.attacker, Part(Attacker), self.plan.seed, key, lambda: (images, targets)
        )

    def _query(self, defender: Defender, workdir: Path) -> Entry:
        plan, attack, journal = self.plan, self.plan.attack.build(), workdir / "round.pt"
        server = defender.server(plan.seed, "queries")
        if saved := storage.load(journal):
            server.restore(saved["server"])
            say(f"Resuming the attack after {server.count} queries.")

        def answer(x: Tensor) -> Tensor:
            answers = server.respond(x)[1]
            bar.update(len(x))
            return answers

        def save_round(state: dict[str, Any]) -> None:
            storage.save(journal, {"attack": state, "server": server.state()})

        api = BlackBox(answer, attack.budget, server.count)
        thief = Thief(plan.pool, self._train_round, workdir, plan.seed, save_round, saved["attack"] if saved else None)
        with progress("queries", attack.budget, "query", done=server.count) as bar:
            transfer = attack.run(api, thief)
        images = transfer.images
        from_pool = isinstance(images, Subset) and images.parent is plan.pool
        return {
            **({"indices": images.indices} if isinstance(images, Subset) and from_pool else {"pixels": images.load()}),
            "answers": transfer.answers,
            "clean": predict(defender.victim.network, images),
            "facts": {"queries_used": api.used, **server.means("queries")},
        }

    def _train_round(self, transfer: TransferSet, number: int) -> torch.nn.Module:
        role, seed = self.plan.attacker, derive_seed(self.plan.seed, "round", number)
        copy = Attacker(role.network.initial(seed), replace(role.recipe, epochs=self.plan.round_epochs))
        self.fitter.training.alone().fit(
            f"round {number + 1}", copy, copy.data(transfer.images, transfer.answers, seed)
        )
        return copy.network
