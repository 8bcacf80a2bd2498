"""The defender's side of the black box."""

from typing import Any

import torch
from torch import Tensor, nn

from ppoison.models.network import device_of
from ppoison.store.hashing import seeded


class Server:
    """Answers queries, and measures how far the answers lie from the clean posteriors."""

    def __init__(self, victim: nn.Module, defense: nn.Module, *seed: object) -> None:
        self.device = device_of(victim)
        self.victim, self.defense, self.seed = victim, defense.to(self.device), seed
        self.count = 0
        self.totals = torch.zeros(2, dtype=torch.float64)

    @torch.no_grad()
    def respond(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The clean posteriors and the answers (B×K each, on the CPU) for floats in [0, 1]."""
        x = x.to(self.device)
        clean = self.victim(x).float().softmax(1)
        with seeded(*self.seed, self.count):  # a random defense then repeats itself after a resume
            answers = self.defense(x, clean).cpu()
        clean = clean.cpu()
        self.count += len(x)
        bits = torch.special.entr(answers.double()).sum() / torch.tensor(2.0).double().log()
        self.totals += torch.stack([(answers - clean).double().abs().sum(), bits])
        return clean, answers

    def means(self, suffix: str) -> dict[str, float]:
        """The mean L1 distance, and the answers' mean entropy in bits."""
        l1, entropy = (self.totals / max(1, self.count)).tolist()
        return {f"l1_{suffix}": l1, f"entropy_{suffix}": entropy}

    def state(self) -> dict[str, Any]:
        return {"count": self.count, "totals": self.totals, "defense": self.defense.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.count, self.totals = state["count"], state["totals"].clone()
        self.defense.load_state_dict(state["defense"])
