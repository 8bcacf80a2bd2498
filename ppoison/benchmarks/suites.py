"""The benchmarks. Each gives one table."""

import math
import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ppoison import defenses
from ppoison.benchmarks import baselines
from ppoison.benchmarks.timing import Bench
from ppoison.data import Shape, TensorImages
from ppoison.data.images import to_uint8
from ppoison.defenses import MAD, DefendedModel, Defense, ModelGuardW
from ppoison.defenses.features import OwnFeatures, Pixels, WithEarlyLayers
from ppoison.models import Attacker, Recipe
from ppoison.models.trainer import Training
from ppoison.recovery.simulation import plausible_posteriors
from ppoison.reporting.tables import Table

_DIGIT, _SMALL, _LARGE = (1, 28, 28), (3, 32, 32), (3, 224, 224)

# The paper's victims, each with a batch that a CPU can manage. A GPU takes four times as many.
_VICTIMS: dict[str, tuple[str, Shape, int, int]] = {
    "mnist": ("lenet", _DIGIT, 10, 256),
    "fashion_mnist": ("lenet", _DIGIT, 10, 256),
    "cifar10": ("vgg16_32", _SMALL, 10, 64),
    "cifar100": ("vgg16_32", _SMALL, 100, 64),
    "cub200": ("vgg16_bn", _LARGE, 200, 4),
    "caltech256": ("vgg16_bn", _LARGE, 256, 4),
}

_DEFENSES: dict[str, Callable[[nn.Module], Defense]] = {
    "mad": MAD,
    "mad_argmax": partial(MAD, keep_argmax=True),
    "mad_identity": lambda _: defenses.IdentityMAD(),
    "mad_random": lambda _: defenses.RandomMAD(),
    "reverse_sigmoid": lambda _: defenses.ReverseSigmoid(),
    "random_noise": lambda _: defenses.RandomNoise(),
    "dp_sgd": lambda _: defenses.DPSGD(),
    "topk": lambda _: defenses.TopK(),
    "top1": lambda _: defenses.TopOne(),
    "rounding": lambda _: defenses.Rounding(),
    "argmax": lambda _: defenses.Argmax(),
    "grad2": defenses.GRAD2,
    "modelguard_w": lambda _: ModelGuardW(),
    "modelguard_s": lambda _: defenses.ModelGuardS(),
    "misinformation": defenses.Misinformation,
}


@torch.no_grad()
def overhead(bench: Bench) -> Table:
    """A whole defended prediction against an undefended one."""
    cases = [
        ("mad", "lenet", "lenet", _DIGIT, 10),
        ("mad", "lenet", "lenet", _DIGIT, 1000),
        ("mad_argmax", "lenet", "lenet", _DIGIT, 10),
        ("mad_argmax", "vgg16_32", "vgg16_32", _SMALL, 100),
        ("mad", "vgg16_32", "small_cnn", _SMALL, 10),
    ]
    rows, size = [], bench.batch(256)
    for name, arch, surrogate, shape, classes in cases:
        victim, x = bench.network(arch, shape, classes), bench.images(size, shape)
        options = {
            "none": defenses.NoDefense(),
            name: _DEFENSES[name](bench.network(surrogate, shape, classes, 1)),
        }
        rivals = {key: partial(DefendedModel(victim, value), x) for key, value in options.items()}
        seconds, ratios = bench.compare(rivals, least=15)  # VGG's time can vary by half from one round to the next
        rows.append([name, arch, surrogate, str(classes), f"{1000 * seconds:.1f}", f"{ratios[name]:.2f}"])
    columns = ["defense", "victim", "surrogate", "classes", "undefended ms", "ratio"]
    return Table(f"Defended against undefended prediction, batch {size}", columns, rows)


def training(bench: Bench) -> Table:
    """Attacker training through Lightning, set-up included, against a bare channels-last loop."""
    x, epochs = bench.images(bench.batch(2048), _DIGIT), 2
    pixels, targets = TensorImages(to_uint8(x).cpu()), _posteriors(bench, len(x), 10)
    bare, ours = bench.network("lenet", _DIGIT, 10), bench.network("lenet", _DIGIT, 10)

    def through_lightning() -> None:
        attacker = Attacker(ours, Recipe(epochs=epochs))
        Training(bench.device, {"enable_progress_bar": False}).fit(
            "attacker", attacker, attacker.data(pixels, targets, 0)
        )

    seconds, ratios = bench.compare(
        {"bare": partial(baselines.bare_training, bare.body, x, targets, epochs), "ours": through_lightning}
    )
    row = [f"{epochs * len(x) / seconds:.0f}", f"{1 / ratios['ours']:.2f}"]
    return Table("Attacker training, LeNet", ["bare loop, images/s", "ppoison's speed as a share of it"], [row])


def solvers(bench: Bench) -> Table:
    """The batched solvers against their literal forms."""
    size = bench.batch(256)
    surrogate, x = bench.network("lenet", _DIGIT, 10), bench.images(size, _DIGIT)
    y, wide = _posteriors(bench, size, 10), _posteriors(bench, size, 100)
    pairs: dict[tuple[str, str], list[Callable[[], object]]] = {
        ("jacobian=full, LeNet", "K backward passes a query"): [
            partial(MAD(surrogate, jacobian="full"), x, y),
            partial(baselines.literal_mad, surrogate, list(surrogate.parameters()), x, y, 0.5),
        ],
        ("modelguard_w, 100 classes", "one LP a query"): [
            partial(ModelGuardW(0.5), x, wide),
            lambda: [baselines.modelguard_lp(row, 0.5) for row in wide.cpu().double().numpy()],
        ],
    }
    rows = []
    for names, (ours, literal) in pairs.items():
        seconds, ratios = bench.compare({"ours": ours, "literal": literal})
        rows.append([*names, f"{1000 * seconds:.1f}", f"{ratios['literal']:.1f}"])
    return Table(f"Solvers, batch {size}", ["solver", "against", "ms", "times as fast"], rows)


@torch.no_grad()
def victims(bench: Bench) -> Table:
    """Table A3 for every defense: (victim + defense) / victim, with the two timed apart."""
    columns: dict[str, list[str]] = {}
    for name, (arch, shape, classes, batch) in _VICTIMS.items():
        if bench.scale < 1 and shape == _LARGE:
            continue
        victim, surrogate = (bench.network(arch, shape, classes, seed) for seed in (0, 1))
        head = [module for module in surrogate.modules() if isinstance(module, nn.Linear)][-1].weight
        for size in (1, bench.batch(batch if bench.device.type == "cpu" else 4 * batch)):
            x, y = bench.images(size, shape), _posteriors(bench, size, classes)
            rivals: dict[str, Callable[[], object]] = {"undefended": partial(victim, x)}
            rivals["Algorithm 1"] = partial(baselines.literal_mad, surrogate, [head], x, y, 0.5)
            rivals |= {key: partial(make(surrogate), x, y) for key, make in _DEFENSES.items()}
            seconds, ratios = bench.compare(rivals)
            columns[f"{name} ×{size}"] = [
                f"{1000 * seconds:.1f}",
                *(f"{1 + r:.2f}" for r in list(ratios.values())[1:]),
            ]
    rows = list(zip(["undefended, ms", "Algorithm 1", *_DEFENSES], *columns.values(), strict=True))
    return Table("A defended prediction as a multiple of an undefended one, by victim and batch", ["", *columns], rows)


def memory(bench: Bench) -> Table:
    """The peak memory of jacobian=full on VGG16. It is the whole process's, so run this one alone."""
    size = bench.batch(256)
    defense = MAD(bench.network("vgg16_32", _SMALL, 100), jacobian="full")
    run = partial(defense, bench.images(size, _SMALL), _posteriors(bench, size, 100))
    seconds, _ = Bench(bench.device, 0).compare({"full": run})
    if bench.device.type == "cuda":
        peak = torch.cuda.max_memory_allocated()
    else:
        import resource  # which Windows lacks

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row = [f"{peak / 1e9:.2f}", f"{seconds / size:.2f}"]
    return Table(f"jacobian=full, VGG16 at 32×32, 100 classes, batch {size}", ["peak GB", "seconds a query"], [row])


@torch.no_grad()
def accounts(bench: Bench) -> Table:
    """Tripwire against an undefended prediction, and its cost and memory as one account grows old."""
    rows, size = [], bench.batch(256)
    for arch, shape in (("lenet", _DIGIT), ("vgg16_32", _SMALL)):
        victim, x = bench.network(arch, shape, 10), bench.images(size, shape)
        y, defense = victim(x).softmax(1), defenses.Tripwire(bench.network("small_cnn", shape, 11, 1))
        defense.learn([(x, y)])
        defense.calibrate([evidence := defense.evidence(x, y)], y.argmax(1), accounts=2, queries=size)
        defense.reference["threshold"] = math.inf  # an account that has alarmed is no longer tracked
        ages, memory = [bench.batch(10_000), bench.batch(100_000)], []
        for age in ages:
            stream = evidence[torch.arange(age) % size]
            defense.ledger.record(age, age, partial(defense.first_alarm, evidence=stream))
            kept = dict(defense.get_extra_state()["ledger"]["quiet"])[age]["memory"]
            memory.append(str(sum(value.nbytes for value in kept.values())))
        rivals = {"none": partial(DefendedModel(victim, defenses.NoDefense()), x)}
        rivals |= {str(age): partial(DefendedModel(victim, defense), x, age) for age in ages}
        seconds, ratios = bench.compare(rivals, least=15)
        rows.append([arch, f"{1000 * seconds:.1f}", *(f"{ratios[str(age)]:.2f}" for age in ages), *memory])
    columns = [f"{what} after {age:,}" for what in ("ratio", "bytes") for age in ages]
    return Table(
        f"tripwire, batch {size}, by the account's queries so far", ["victim", "undefended ms", *columns], rows
    )


@torch.no_grad()
def marks(bench: Bench) -> Table:
    """A marked prediction against an undefended one, by what the watermark describes an image with."""
    rows = []
    for arch, shape, classes, batch in (("lenet", _DIGIT, 10, 256), ("resnet18", (3, 128, 128), 50, 16)):
        victim, x = bench.network(arch, shape, classes), bench.images(bench.batch(batch), shape)
        describers: dict[str, nn.Module] = {"victim": OwnFeatures(victim), "pixels": Pixels()}
        if arch != "lenet":  # an untrained ResNet-18 costs what the public one does
            describers["backbone"] = OwnFeatures(bench.network("resnet18", shape, classes, 1))
        options: dict[str, Defense] = {"none": defenses.NoDefense(), "dawn": defenses.DAWN()}
        for name, describer in describers.items():
            options[name] = mark = defenses.Watermark(describer=describer)
            mark.learn(torch.randn(2 * mark.dimensions, describer(x).shape[1]), _posteriors(bench, 64, classes))
        options["unfamiliar"] = _on_unfamiliar_images(victim, x, _posteriors(bench, 64, classes))
        rivals = {name: partial(DefendedModel(victim, value.to(bench.device)), x) for name, value in options.items()}
        seconds, ratios = bench.compare(rivals, least=9)
        names = ("unfamiliar", "victim", "pixels", "backbone", "dawn")
        shown = [f"{ratios[name]:.2f}" if name in ratios else "" for name in names]
        rows.append([arch, str(len(x)), f"{1000 * seconds:.1f}", *shown])
    columns = [
        "victim",
        "batch",
        "undefended ms",
        "unfamiliar images",
        "own features",
        "pixels",
        "a ResNet-18's",
        "dawn",
    ]
    return Table("A marked prediction as a multiple of an undefended one", columns, rows)


def _on_unfamiliar_images(victim: nn.Module, x: Tensor, posteriors: Tensor) -> Defense:
    """A watermark that reads the victim's early layers too, fitted on made-up features."""
    mark = defenses.Watermark(describer=WithEarlyLayers(inner := OwnFeatures(victim)), unfamiliar=0.01)
    features = torch.randn(2 * mark.dimensions, mark.describer(x).shape[1])
    mark.learn(features[:, : inner(x).shape[1]], posteriors)
    mark.learn_unfamiliar([features], 9 * features, posteriors.cpu())
    return mark


def _posteriors(bench: Bench, count: int, classes: int) -> Tensor:
    """From flat to peaked, as a trained victim's are; an untrained one's are all flat."""
    return plausible_posteriors(count, classes, 0).to(bench.device)
