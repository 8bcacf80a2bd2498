"""How a job is named, and which of its settings go into its result."""

from ppoison.data import Images, Split
from ppoison.hashing import digest, file_digest
from ppoison.plan import Plan
from ppoison.training import Training
from ppoison.wiring.config import Config, flatten, without
from ppoison.wiring.planning import DATASET_HINTS, DEFENSE_HINTS


def run_name(cfg: Config) -> str:
    """Such as "mnist mad=0.9 knockoff+unmix seed=0"."""
    dataset, defense, attack, recovery = (
        cfg[group].get("name") for group in ("dataset", "defense", "attack", "recovery")
    )
    thief = attack if recovery == "none" else f"{attack}+{recovery}"
    budget = f" budget={cfg['attack']['budget']}" if cfg["attack"].get("budget") else ""
    strength = f"={cfg['defense'].get('eps')}" if any(cfg["defense"].get("strengths") or [1]) else ""
    return f"{dataset} {defense}{strength} {thief}{budget} seed={cfg['seed']}"


def heading(cfg: Config, plan: Plan) -> Config:
    """The keys that place a result in the report."""
    attack = plan.attack.build()
    return {
        "dataset": str(cfg["dataset"]["name"]),
        "queries": "seeds" if attack.from_seeds else str(cfg["queries"]["name"]),
        "defense": str(cfg["defense"]["name"]),
        "eps": plan.defense.options.get("eps", 0.0),
        "attack": str(cfg["attack"]["name"]),
        "recovery": str(cfg["recovery"]["name"]),
        "budget": attack.budget,
        "seed": plan.seed,
        "classes": len(plan.data.classes),
    }


def settings(cfg: Config, plan: Plan, training: Training) -> Config:
    """The other settings that shaped the result, under dotted keys. The report never averages across them."""
    attack, data, checkpoint = plan.attack.build(), plan.data, plan.victim_checkpoint

    def own(group: str, *parts: Split | Images) -> Config:
        """A user's files can change under the same path."""
        return {"content": digest([each.fingerprint for each in parts])[:8]} if "path" in cfg[group] else {}

    groups = {
        "dataset": without(cfg["dataset"], DATASET_HINTS) | own("dataset", data.train, data.test),
        "queries": {} if attack.from_seeds else cfg["queries"] | own("queries", plan.pool),
        "victim": cfg["victim"] | ({"checkpoint_content": file_digest(checkpoint)[:8]} if checkpoint else {}),
        "defense": without(cfg["defense"], ("eps", *DEFENSE_HINTS))
        | {"training": cfg["defense"].get("training") or {}},
        "surrogate": cfg["surrogate"] if plan.defense.takes("surrogate") else {},
        "outliers": {"source": cfg["outliers"]["name"], **cfg["outliers"]} if plan.outliers else {},
        "attack": without(cfg["attack"], ("budget", "memory_mb")),
        "attacker": without(cfg["attacker"], () if attack.trains else ("round_epochs",)),
        "recovery": cfg["recovery"],
        "trainer": training.identity,
    }
    return {key: value for key, value in flatten(groups).items() if not key.endswith((".name", "._target_"))}
