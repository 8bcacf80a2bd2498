import pytest
import torch

from ppoison.data import MNIST, Environment, FashionMNIST, MNISTSample

pytestmark = pytest.mark.real_data


def test_the_embedded_digits_are_mnists_own(real_data):
    whole, sample = MNIST(env=Environment(real_data, download=False)).dataset, MNISTSample().dataset
    assert (len(whole.train.images), len(whole.test.images)) == (60_000, 10_000)
    for ours, theirs in ((sample.train, whole.train), (sample.test, whole.test)):
        sevens = ours.images.load()[ours.labels == 7]
        assert torch.equal(sevens, theirs.images.load()[theirs.labels == 7][: len(sevens)])
    assert (
        FashionMNIST(env=Environment(real_data, download=False)).dataset.test.labels.bincount().tolist() == [1000] * 10
    )


def test_unmix_undoes_mad_on_real_letters(project, real_data):
    line = f"paths.data={real_data} dataset=mnist dataset.train_limit=20000 dataset.test_limit=2000 victim.epochs=2"
    line += " queries=npz queries.path=emnist_letters_10k.npz attacker.epochs=2 defense.eps=0.9 report=false"
    naive, unmixed = project.run(f"-m {line} recovery=none,unmix", small=False).results
    assert naive["queries_used"] == 10_000
    assert unmixed["l1_targets"] < 0.02
    assert unmixed["attacker_acc"] > max(0.9, naive["attacker_acc"] + 0.05)


@pytest.mark.parametrize(
    ("dataset", "queries", "floor"), [("cifar10", "cifar100", 0.25), ("cifar100", "cifar10", 0.04)]
)
def test_cifar_is_stolen_well_above_chance(project, real_data, dataset, queries, floor):
    line = f"dataset=npz dataset.path={dataset}_sample.npz queries=npz queries.path={queries}_sample.npz"
    result = project.run(
        f"{line} paths.data={real_data} victim.epochs=4 attacker.epochs=3 defense=none", small=False
    ).result
    assert min(result["victim_acc"], result["attacker_acc"]) > floor


@pytest.mark.parametrize(
    ("dataset", "queries", "classes"), [("cub200", "caltech256", 11), ("caltech256", "cub200", 10)]
)
def test_vgg16_takes_a_few_steps_at_224(project, real_data, dataset, queries, classes):
    line = f"paths.data={real_data} dataset={dataset} queries={queries} victim.pretrained=false victim.epochs=1"
    line += " dataset.train_limit=4 dataset.test_limit=2 attack.budget=2 victim.batch_size=2"
    line += " victim.lr=1e-3 attacker.lr=1e-3"
    result = project.run(line).result
    assert (result["classes"], result["attacker.arch"], result["dataset.size"]) == (classes, "vgg16_bn", 224)
    assert result["l1_queries"] == pytest.approx(0.5, abs=1e-5)
