"""The one table of the code behind each stage's cache key.

A stage's key has two halves. Its settings, which the stage gives, name its options, its seed, the content of its
inputs, and the class of each part that it uses (a defense, an attack, a recovery, a learner or an architecture). This
table adds the code that runs those parts. An entry is `module:name`, or `module:*` for a whole module, and covers all
that this definition names in turn (see `ppoison.store.code`). Add new entries at the end of a row, since their order is
part of the keys.
"""

from ppoison.store.code import listed_edits

_PIXELS = ("data.images:*", "data.sources.decode:*")
_LOADING = ("models.network:NetworkSpec.trained", "models.loading.model_files:ProgramSpec", *_PIXELS)
_INFERENCE = ("models.network:Network", "models.network:predict", *_LOADING)
_SERVING = ("api.server:Server", "experiment.defender:Defender", *_INFERENCE)
_LEARNING = (
    *("models.network:Network", "models.network:NetworkSpec.initial", "models.recipe:Recipe"),
    *("models.trainer:Training.fit", "experiment.plan:Role.learner", *_PIXELS),
)
_CACHED_LEARNING = ("experiment.cached_training:Fitter.fit", *_LEARNING)

CODE: dict[str, tuple[str, ...]] = {
    "victim": ("experiment.victims:_trained", *_CACHED_LEARNING),
    "surrogate": ("experiment.surrogates:*", *_CACHED_LEARNING, *_INFERENCE),
    "calibration": ("experiment.calibration:*", *_INFERENCE),
    "watermark": ("defenses.watermark:Watermark", "experiment.marking:blended", "experiment.marking:reference"),
    "transfer": ("experiment.stages:Stages.attack", "api.blackbox:BlackBox", *_SERVING),
    "rounds": ("experiment.stages:Stages._train_round", "models.learners:Attacker", *_LEARNING),
    "recovery": ("experiment.stages:Stages.recover",),
    "attacker": ("experiment.stages:Stages.attacker", *_CACHED_LEARNING),
    "probe": ("models.pretrained.probe:fit", "models.pretrained.probe:Probe", "experiment.probing:*", *_PIXELS),
    # What scoring keeps, so that a repeated job runs no network.
    "outputs": (
        *("models.network:Network", "models.pretrained.frozen:FrozenVictim", "models.loading.model_files:Program"),
        *_LOADING,
    ),
    "posteriors": ("experiment.cached_training:Fitter.posteriors", *_INFERENCE),
    "steadiness": ("experiment.victims:_gap", *_INFERENCE),
    "conventions": ("experiment.victim_check:scalings", *_INFERENCE),
    "utility": ("experiment.scorer:Scorer.defender", "experiment.scorer:Scorer.labels_changed", *_SERVING),
    "mark_costs": ("experiment.mark_costs:*", *_INFERENCE),
    "proof": ("experiment.marking:figures", *_SERVING),
}


def code(stage: str) -> dict[str, list[str]]:
    """What a stage's settings gain for its row: nothing, until some of that code computes something else."""
    return listed_edits(CODE.get(stage, ()))
