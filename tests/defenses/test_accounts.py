"""The defenses that watch accounts: one contract for all, and each statistic against an independent computation."""

import copy
import hashlib
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch import nn

from ppoison import DefendedModel
from ppoison.defenses import DADD, PRADA, Argmax, Secret, Tripwire
from ppoison.defenses.decoys import draw, remember
from ppoison.defenses.ledger import Status
from ppoison.defenses.prada import shapiro_wilk
from ppoison.errors import UserError

K = 4
KINDS = ["tripwire", "prada", "dadd"]


def honest(count, seed):
    """Class k is a bright row k, in noise."""
    rng = torch.Generator().manual_seed(seed)
    x = 0.3 * torch.rand(count, 1, K, 8, generator=rng)
    x[torch.arange(count), 0, torch.randint(K, (count,), generator=rng)] += 0.6
    return x


def foreign(count, seed):
    """Noise, and near copies of it, as a Jacobian attack makes them."""
    rng = torch.Generator().manual_seed(seed)
    x = torch.rand(count, 1, K, 8, generator=rng)
    x[1::2] = (x[:-1:2] + 0.02 * torch.randn(count // 2, 1, K, 8, generator=rng)).clamp(0, 1)
    return x


def rows(fakes=False):
    layer = nn.Linear(8 * K, K + fakes, bias=False)
    layer.weight.data[:K] = torch.eye(K).repeat_interleave(8, 1)
    layer.weight.data[K:] = 0.45
    return nn.Sequential(nn.Flatten(), layer)


def served(kind, **options):
    torch.manual_seed(0)
    victim = rows()
    makers = {"tripwire": lambda: Tripwire(rows(True), **options), "dadd": lambda: DADD(victim, window=32, **options)}
    defense = makers.get(kind, lambda: PRADA(**options))()
    known, held_out = honest(1000, 1), honest(1000, 2)
    with torch.no_grad():
        defense.learn([(known, victim(known).softmax(1))])
        y = victim(held_out).softmax(1)
        defense.calibrate([defense.evidence(held_out, y)], y.argmax(1), accounts=8, queries=1000)
    return DefendedModel(victim, defense)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_thiefs_account_alarms_and_its_answers_stop_being_true(kind):
    api, good, bad = served(kind), honest(600, 3), foreign(600, 4)
    mixed = api(torch.stack([good, bad], 1).flatten(0, 1), ["ann", 7] * 600)
    (alarm,) = api.defense.alarms().values()
    assert list(api.defense.alarms()) == [7]
    assert api.defense.accounts()["ann"].queries == 600
    assert torch.equal(mixed[::2].argmax(1), api.victim(good).argmax(1))
    true = mixed[1::2].argmax(1) == api.victim(bad).argmax(1)
    assert true[: alarm - 1].all()
    assert true[alarm:].float().mean() < 0.45
    assert (mixed.sum(1) - 1).abs().max() < 1e-5

    api.defense.reset(7)
    assert torch.equal(api(good, 7).argmax(1), api.victim(good).argmax(1))
    watcher = served(kind, watch_only=True)
    assert torch.equal(watcher(bad, 7).argmax(1), api.victim(bad).argmax(1))
    assert watcher.defense.alarms() == {7: alarm}


@pytest.mark.parametrize("kind", KINDS)
def test_batching_threads_and_a_restart_change_no_accounts_answers(kind):
    streams = {name: torch.cat([honest(150, name), foreign(300, name)]) for name in range(4)}
    whole = served(kind)
    expected = {name: whole(x, name) for name, x in streams.items()}
    assert len(whole.defense.alarms()) == 4

    def send(api, name, x):
        return torch.cat([api(piece, name) for piece in x.split(1 + 12 * name)])

    first, second = served(kind), served(kind)
    with ThreadPoolExecutor(4) as pool:
        early = list(pool.map(lambda name: send(first, name, streams[name][:170]), streams))
        torch.save(first.state_dict(), file := io.BytesIO())
        second.defense.reference = {}
        second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        second = copy.deepcopy(second)
        late = list(pool.map(lambda name: send(second, name, streams[name][170:]), streams))
    for name in streams:
        torch.testing.assert_close(torch.cat([early[name], late[name]]), expected[name])
    assert second.defense.accounts() == whole.defense.accounts()


@pytest.mark.parametrize("kind", KINDS)
def test_threads_on_one_account_lose_no_query(kind):
    api = served(kind)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda x: api(x, "shared"), honest(400, 5).split(5)))
    assert api.defense.accounts()["shared"].queries == 400


@pytest.mark.parametrize("kind", KINDS)
def test_state_is_bounded_and_a_flood_of_accounts_erases_no_alarm(kind):
    def size():
        torch.save(api.defense.get_extra_state()["ledger"], file := io.BytesIO())
        return len(file.getvalue())

    api = served(kind, most_accounts=3)
    api(foreign(600, 4), "thief")
    api(honest(20, 3), torch.arange(20))
    assert list(api.defense.accounts()) == [17, 18, 19, "thief"]
    api.defense.reference["threshold"] = float("inf")
    api(honest(3200, 6), 19)
    before = size()
    api(honest(6400, 7), 19)
    assert size() <= 1.01 * before


def test_a_defense_that_watches_nobody_takes_an_account_too():
    api, x = DefendedModel(rows(), Argmax()), honest(5, 0)
    assert torch.equal(api(x, "ann"), api(x))


def test_misuse_is_named():
    with pytest.raises(UserError, match="no threshold yet"):
        DefendedModel(rows(), PRADA())(honest(2, 0))
    api = served("prada")
    for account, message in [(["a"], "1 accounts for 2 queries"), (1.5, "string or a whole number")]:
        with pytest.raises(UserError, match=message):
            api(honest(2, 0), account)
    with pytest.raises(UserError, match="no account 'ann'"):
        api.defense.reset("ann")


@pytest.mark.parametrize("count", [6, 11, 12, 100, 1000])
def test_shapiro_wilk_agrees_with_scipy(count):
    rng = np.random.default_rng(count)
    samples = [rng.normal(size=count), rng.exponential(size=count + 3), rng.integers(0, 3, count).astype(float)]
    padded = np.stack([np.pad(each, (1005 - len(each), 0), constant_values=np.nan) for each in samples])
    assert shapiro_wilk(torch.from_numpy(padded)).tolist() == pytest.approx(
        [stats.shapiro(s)[0] for s in samples], abs=1e-6
    )


def test_prada_follows_its_papers_algorithm():
    api, x = served("prada"), torch.cat([honest(150, 3), foreign(150, 4)])
    y = api.victim(x).softmax(1)
    kept, own, limits, distances, expected = {}, {}, {}, [], []
    for image, label in zip((255 * x.flatten(1)).round().double().numpy() / 255, y.argmax(1).tolist(), strict=True):
        if label not in kept:
            kept[label], own[label], limits[label] = [image], [0.0], 0.0
            continue
        distances.append(least := min(np.linalg.norm(image - other) for other in kept[label]))
        if least > limits[label]:
            kept[label].append(image)
            own[label].append(least)
            limits[label] = max(limits[label], np.mean(own[label]) - np.std(own[label]))
        if len(distances) >= 100 and len(distances) % 10 == 0:
            usual = [each for each in distances if abs(each - np.mean(distances)) <= 3 * np.std(distances)]
            expected.append(1 - stats.shapiro(usual)[0])
    suspicion = api.defense.suspicion({}, api.defense.evidence(x, y))
    assert suspicion[suspicion != 0].tolist() == pytest.approx(expected, abs=1e-6)


@torch.no_grad()
def test_dadd_gives_the_weighted_frechet_distance():
    api, known, x = served("dadd"), honest(1000, 1), torch.cat([honest(20, 3), foreign(12, 4)])
    theirs, ours, expected = api.victim(known).argmax(1), api.victim(x).argmax(1), 0
    for label in ours.unique():
        a, b = (each.flatten(1).double().numpy() for each in (known[theirs == label], x[ours == label]))
        root = linalg.sqrtm(np.cov(a.T))
        cross = np.sqrt(np.linalg.eigvalsh(root @ np.cov(b.T) @ root).clip(0)).sum()
        expected += (
            len(b) / 32 * (((a.mean(0) - b.mean(0)) ** 2).sum() + np.trace(np.cov(a.T) + np.cov(b.T)) - 2 * cross)
        )
    suspicion = api.defense.suspicion({}, api.defense.evidence(x, api.victim(x).softmax(1)))
    assert suspicion.tolist() == pytest.approx([0] * 31 + [expected], rel=2e-3)


def test_tripwires_decoys_ignore_the_victim_cover_the_classes_and_survive_noise():
    defense, x = served("tripwire").defense, foreign(2000, 4)
    one, other = (defense.decoys(x, torch.rand(2000, K), range(2000)).argmax(1) for _ in range(2))
    assert torch.equal(one, other)
    assert one.bincount().min() > 100
    assert (one[::2] == one[1::2]).float().mean() > 0.8


def test_tripwire_forgives_exact_repeats_and_no_others():
    api = served("tripwire")
    x = foreign(200, 4)
    odd = x[api.defense.flags(api.defense.evidence(x, api.victim(x).softmax(1)))][:1]
    api(odd.repeat(100, 1, 1, 1), account="retries")
    api(odd + 1e-6 * torch.randn(100, 1, K, 8), account="probes")
    assert list(api.defense.alarms()) == ["probes"]


def evidence_of(classes, scores):
    return torch.stack([classes, scores, torch.arange(len(scores)), classes], 1).double()


@pytest.mark.parametrize(("every", "alarms"), [(100, False), (10, True)])
def test_a_user_of_one_class_is_pardoned_its_strays_and_a_thief_who_pads_is_not(every, alarms):
    stray = torch.arange(20_000) % every == 0
    evidence = evidence_of(stray.long(), torch.where(stray, 1e6, -1e6))
    assert (served("tripwire").defense.first_alarm({}, evidence) is not None) == alarms


def test_no_class_of_a_harmless_change_is_flagged_often():
    defense = served("tripwire").defense
    sets = [evidence_of(torch.arange(4000) % K, torch.randn(4000)) for _ in range(5)]
    sets[4][::K, 1] += 3
    defense.calibrate(sets, sets[0][:, 0], accounts=2, queries=100)
    assert defense.flags(sets[4][::K]).float().mean() <= 0.04


@pytest.mark.parametrize("kind", ["prada", "dadd"])
def test_decoys_owe_nothing_to_the_true_answers_and_look_like_the_accounts_last_ones(kind):
    api = served(kind)
    api.defense.use_secret(Secret.derived(0))
    before = api(foreign(600, 4), "thief")[: api.defense.alarms()["thief"] - 1][-32:]
    x = torch.cat([honest(5000, 5), foreign(5000, 6)])
    true, decoys = api.victim(x).softmax(1).detach(), api(x, "thief")
    table = torch.bincount(K * true.argmax(1) + decoys.argmax(1)).view(K, K)
    assert stats.chi2_contingency(table).pvalue > 0.01
    assert stats.spearmanr(true.amax(1), decoys.amax(1)).pvalue > 0.01
    assert stats.ks_2samp(before.amax(1), decoys.amax(1)).pvalue > 0.2
    assert torch.cdist(before.sort().values.double(), decoys.sort().values.double()).min() > 1e-6
    assert torch.equal(api.defense(x, true.flip(0), "thief"), decoys)
    assert torch.equal(api(x[7:9], "thief"), decoys[7:9])


@pytest.mark.parametrize("classes", [2, 16, 17, 1000])
def test_decoys_are_posteriors_with_the_given_shape_for_any_number_of_classes(classes):
    answer = (-3 * torch.arange(1.0, classes + 1).log()).softmax(0)[None]
    x, secret = torch.rand(300, 4), Secret.derived(0)
    drawn = draw(secret, x, classes, remember(None, answer)).sort(descending=True).values
    assert (drawn.median(0).values.log() - answer.log()).abs().max() < 0.4
    assert abs(drawn[:, 0].median() - answer[0, 0]) < 0.01
    for shapes in (None, remember(None, torch.eye(classes)), remember(None, answer * torch.nan)):
        torch.testing.assert_close(draw(secret, x, classes, shapes).sum(1), torch.ones(300).double())


def test_a_secrets_numbers_are_shakes_and_normal():
    secret = Secret(bytes(range(32)))
    first = int.from_bytes(hashlib.shake_256(bytes(range(32)) + b"use").digest(8), "little") % 2**52
    assert secret.uniform("use", 2, 3)[0, 0] == (first + 0.5) / 2**52
    assert stats.kstest(secret.normal("use", 20_000), "norm").pvalue > 0.01
    assert Secret.fresh() != Secret.fresh()


@pytest.mark.parametrize("kind", KINDS)
def test_saved_accounts_go_on_where_they_stopped_and_lose_no_newer_alarm(kind):
    x, whole, first, second = torch.cat([honest(150, 1), foreign(300, 1)]), served(kind), served(kind), served(kind)
    first(x[:155], "ann")
    first(honest(5, 0), "late")
    first.defense.save_accounts("accounts.pt")
    second(foreign(600, 4), "late")
    assert second.defense.load_accounts("accounts.pt")
    torch.testing.assert_close(second(x[155:], "ann"), whole(x, "ann")[155:])
    assert second.defense.alarms().keys() == {"ann", "late"}


def test_what_was_measured_under_another_setting_is_dropped():
    old, new = served("dadd"), served("dadd")
    old(foreign(30, 4), "ann")
    old.defense.save_accounts("accounts.pt")
    new.defense.window = 16
    assert not new.defense.load_accounts("accounts.pt")
    new(honest(10, 3), "ann")
    assert new.defense.accounts()["ann"] == Status(40, None)


def test_a_state_brings_its_secret_but_never_undoes_a_renewal():
    saved, blank, renewed = served("dadd").defense, DADD(rows(), window=32), served("dadd").defense
    saved.use_secret()
    renewed.use_secret()
    for each in (blank, renewed):
        each.load_state_dict(saved.state_dict())
    assert blank.secret == saved.secret != renewed.secret
