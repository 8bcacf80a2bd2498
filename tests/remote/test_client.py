"""The client, against APIs of many forms that fail in many ways. Each is a mock on the loopback address."""

import base64
import io
import json
import logging
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from pathlib import Path
from unittest import mock

import bars
import numpy as np
import pytest
import torch
from harness import ROOT
from PIL import Image
from serving import CLASSES, bars_file, mock_api, served

from ppoison.deploy.server.limits import Limits
from ppoison.errors import UserError
from ppoison.remote import answers
from ppoison.remote.client import Client, keys_of
from ppoison.remote.options import Endpoint, Format
from ppoison.remote.transport import Malformed

PIXELS = torch.from_numpy(bars.IMAGES)[:, None]
CLEAN = bars.trained()(PIXELS / 255).softmax(1).detach()
KEY = "s3cret-key-0123456789"
PETS = ["Persian cat", "dog", "fox", "owl"]


def client(url, api=None, classes=CLASSES, launch=None, **options):
    return Client(Endpoint(url=url, api=Format.read(api), **options), (1, 22, 22), classes, Path("cache"), launch)


def posterior(file, network=None):
    pixels = torch.from_numpy(np.array(Image.open(io.BytesIO(file))))
    return (network or bars.trained())(pixels[None] / 255).softmax(1)[0].tolist()


def plain(request):
    return {"probabilities": posterior(request.body)}


def batched(request):
    return [posterior(base64.b64decode(file)) for file in json.loads(request.body)]


@pytest.fixture
def waits():
    """The client's pauses, which take no time."""
    with mock.patch("ppoison.remote.transport.time", wraps=time) as clock:
        clock.sleep = (slept := []).append
        yield slept


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("persian_cat", [1, 0, 0, 0]),
        (2, [0, 0, 1, 0]),
        (["owl", "dog"], [0, 0, 0, 1]),
        ({"label": "dog"}, [0, 1, 0, 0]),
        ({"label": "dog", "score": 0.7}, [0.1, 0.7, 0.1, 0.1]),
        ([{"label": "fox", "score": 0.6}, {"label": "dog", "score": 0.3}], [0.05, 0.3, 0.6, 0.05]),
        ({"label": [3, 0], "score": [0.5, 0.5]}, [0.5, 0, 0, 0.5]),
        ({"owl": 0.4, "fox": 0.3, "dog": 0.2, "Persian cat": 0.1}, [0.1, 0.2, 0.3, 0.4]),
        ({"label": "owl", "probabilities": [0.1, 0.2, 0.3, 0.4]}, [0.1, 0.2, 0.3, 0.4]),
    ],
    ids=str,
)
def test_labels_a_top_few_and_all_probabilities_are_read(answer, expected):
    row = answers.row(answer, answers.Columns(PETS), Format(), logits=False)
    assert answers.completed(row[None])[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "answer",
    [
        *(None, True, "", "busy", -1, 4, 0.5, [], {}, {"error": "busy"}, {"label": None}),
        *([0.5, 0.5], [0, 0, 0, 0], [float("nan"), 0, 0, 1], [2, -1, 0, 0], [0.9] * 4, [0.01] * 4),
        *([None, 1, 0, 0], ["0.5", 0.5, 0, 0], [True, False, False, False], [10**400, 0, 0, 0]),
        *([{"label": "dog"}], [{"label": "dog", "score": 0.5}] * 2, {"dog": 0.5, "DOG": 0.5}, {"dog": 70}),
    ],
    ids=lambda answer: str(answer)[:30],
)
def test_nothing_else_is_taken_for_a_prediction(answer):
    with pytest.raises(Malformed):
        answers.row(answer, answers.Columns(PETS), Format(), logits=False)


def upload(request):
    file = re.search(rb'name="file".*?\r\n\r\n(.*)\r\n--', request.body, re.DOTALL)[1]
    assert b'name="top_k"\r\n\r\n11' in request.body
    return {"predictions": [{"name": k, "confidence": 100 * p} for k, p in zip(CLASSES, posterior(file), strict=True)]}


def in_json(request):
    assert request.headers["X-Api-Key"] == KEY
    assert "Authorization" not in request.headers
    return {"result": {"scores": posterior(base64.b64decode(json.loads(request.body)["image"]["content"]))}}


def tensorflow(request):
    x = torch.tensor(json.loads(request.body)["instances"])
    return {"predictions": bars.trained()(x.permute(0, 3, 1, 2)).softmax(1).tolist()}


@pytest.mark.parametrize(("number", "respond"), list(enumerate([in_json, upload, tensorflow])))
def test_the_manuals_descriptions_work(number, respond, monkeypatch):
    monkeypatch.setenv("API_KEY", KEY)
    Path("api.yaml").write_text(re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[number])
    with mock_api(respond) as api:
        torch.testing.assert_close(client(api.url, "api.yaml", key_env="API_KEY").answers(PIXELS[:3]), CLEAN[:3])


@pytest.mark.parametrize("route", ["/v2/models/model", "/v2/models/model/infer", "/predict"])
def test_our_own_server_needs_no_description_and_its_limits_are_kept(route):
    with served(bars_file(), limits=Limits(max_batch=3)) as address:
        torch.testing.assert_close(client(address + route).answers(PIXELS[:7] / 255), CLEAN[:7])


def test_another_servers_layout_normalisation_and_logits():
    def respond(request):
        if request.method == "GET":
            return {"inputs": [{"name": "x", "datatype": "FP32", "shape": [1, 22, 22, 1]}]}
        (tensor,) = json.loads(request.body)["inputs"]
        assert (tensor["name"], tensor["shape"]) == ("x", [1, 22, 22, 1])
        logits = bars.trained()(torch.tensor([tensor["data"]]) * 2 + 0.5) - 5
        label = {"name": "label", "datatype": "INT64", "shape": [1], "data": [0]}
        return {"outputs": [label, {"name": "y", "datatype": "FP32", "shape": [1, 11], "data": logits.tolist()}]}

    with mock_api(respond) as api:
        found = client(f"{api.url}/v2/models/bars", {"mean": 0.5, "std": 2}).answers(PIXELS[:2])
    torch.testing.assert_close(found, CLEAN[:2])


def test_it_retries_as_the_server_asks(waits):
    release = threading.Event()
    faults = [
        (429, {}, {"Retry-After": 7}),
        (503, {}, {"Retry-After": formatdate(time.time() + 100, usegmt=True)}),
        (500, {}, {}),
        (200, b'{"probabilities": [', {"Content-Length": 99}),
        "slow",
    ]

    def respond(request):
        if (fault := faults.pop(0) if faults else None) == "slow":
            release.wait(30)
        return fault or plain(request)

    with mock_api(respond) as api:
        torch.testing.assert_close(client(api.url, timeout=1).answers(PIXELS[:1]), CLEAN[:1])
        release.set()
    assert waits[0] == 7
    assert 60 < waits[1] <= 100
    assert 1 < waits[2] < waits[3] < waits[4]


@pytest.mark.parametrize(
    ("reply", "tries"),
    [((500, {}, {}), 4), ((401, {}, {}), 1), ((200, b"<html>", {}), 3), ((429, {}, {"Retry-After": 86400}), 1)],
    ids=str,
)
def test_a_lasting_failure_ends_it_and_leaves_no_answer(reply, tries, waits):
    replies = [reply] * tries
    with mock_api(lambda request: replies.pop() if replies else plain(request)) as api:
        with pytest.raises(UserError):
            client(api.url, retries=3).answers(PIXELS[:1])
        assert len(api.seen) == tries
        torch.testing.assert_close(client(api.url).answers(PIXELS[:1]), CLEAN[:1])


def test_a_batch_that_is_too_large_is_halved():
    with mock_api(lambda request: (413, {}, {}) if len(json.loads(request.body)) > 2 else batched(request)) as api:
        torch.testing.assert_close(client(api.url, {"json": "$IMAGES"}).answers(PIXELS[:9]), CLEAN[:9])
    assert [len(json.loads(request.body)) for request in api.seen] == [8, 4, 2, 2, 2, 2, 1]


def test_no_image_goes_twice_whoever_asks_and_however_the_last_one_ended():
    with mock_api(lambda request: (400, {}, {}) if len(api.seen) == 4 else plain(request)) as api:
        with pytest.raises(UserError, match="400"):
            client(api.url).answers(PIXELS[:6])
        twice = torch.cat([PIXELS[:8], PIXELS[:8]])
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda x: client(api.url).answers(x), [twice, twice / 255]))
    torch.testing.assert_close(found, [CLEAN[:8].repeat(2, 1)] * 2)
    assert len(api.seen) == 8 + 1


def test_the_cap_and_the_announced_total_hold_for_a_whole_launch(waits):
    with mock_api(lambda request: (500, {}, {}) if len(api.seen) == 1 else plain(request)) as api:
        with pytest.raises(UserError, match="needs 5 images"):
            client(api.url, max_requests=4).announce(keys_of(PIXELS[:5]))
        assert not api.seen
        client(api.url, max_requests=4, launch="one").answers(PIXELS[:2])
        with pytest.raises(UserError, match="max_requests is reached"):
            client(api.url, max_requests=4, launch="one").answers(PIXELS[:9])
        assert len(api.seen) == 4  # the failed request may have been charged for
        assert client(api.url, launch="two", recheck=0).announce(keys_of(PIXELS[:5]), 1) == 3
        with pytest.raises(UserError, match="announced"):
            client(api.url, launch="two").answers(PIXELS[:9])
        assert len(api.seen) == 4 + 3


def test_the_rate_is_kept():
    with mock_api(batched) as api, mock.patch("ppoison.remote.client.time") as clock:
        clock.time.side_effect = lambda: 1000 + sum(call.args[0] for call in clock.sleep.call_args_list)
        client(api.url, {"json": "$IMAGES"}, max_rate=2.5).answers(PIXELS[:6])
    assert [len(json.loads(request.body)) for request in api.seen] == [2, 2, 2]
    assert [call.args[0] for call in clock.sleep.call_args_list] == pytest.approx([0, 0.8, 0.8])


def test_a_changed_model_is_noticed_by_its_answers():
    network = bars.trained()
    with mock_api(lambda request: posterior(request.body, network)) as api:
        client(api.url, recheck=2).answers(PIXELS[:5])
        assert client(api.url, recheck=2).announce(keys_of(PIXELS[:5])) == 2 == len(api.seen) - 5
        network.fc.weight.data *= 0.8
        with pytest.raises(UserError, match="has changed"):
            client(api.url).announce([])
        assert client(api.url, revision="new").id != client(api.url).id
        assert not torch.allclose(client(api.url, revision="new").answers(PIXELS[:1]), CLEAN[:1])


def test_a_changed_model_is_noticed_by_its_version_with_no_image_sent():
    with served(bars_file()) as address:
        running = client(url := f"{address}/v2/models/model")
        running.announce(keys_of(PIXELS[:4]))
        running.answers(PIXELS[:2])
        assert client(url).announce(keys_of(PIXELS[:2])) == 0
    with served(bars_file(defense="truncation:Argmax"), port=int(address.rpartition(":")[2])):
        for ask in (lambda: client(url).announce([]), lambda: running.answers(PIXELS[:4])):
            with pytest.raises(UserError, match="has changed"):
                ask()


@pytest.mark.parametrize(
    "form", [None, {"params": {"key": "$KEY"}}, {"json": {"token": "$KEY", "x": "$IMAGE"}}], ids=str
)
def test_the_key_goes_to_its_host_alone_and_is_never_shown(form, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("API_KEY", KEY)
    Path("netrc").write_text("default login someone password other")
    with (
        mock_api(plain) as other,
        mock_api(lambda request: (307, {"yours": KEY}, {"Location": other.url})) as api,
    ):
        for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
            monkeypatch.setenv(name, other.url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        with pytest.raises(UserError, match="redirect") as error:
            client(api.url, form, key_env="API_KEY").answers(PIXELS[:1])
    (request,) = api.seen
    assert not other.seen
    assert f"{request.headers}{request.path}{request.body}".count(KEY) == 1
    assert KEY not in f"{error.value}{caplog.text}{[path.read_bytes() for path in Path('cache').rglob('*.*')]}"


@pytest.mark.parametrize(
    "options",
    [
        {"url": f"http://me:{KEY}@127.0.0.1:1/"},
        {"url": f"http://127.0.0.1:1/?api_key={KEY}"},
        {"url": f"127.0.0.1:1/{KEY}"},
        {"api": {"headers": {"Authorization": f"Bearer {KEY}"}}},
        {"api": {"json": {"auth": {"apiKey": KEY}, "image": "$IMAGE"}}},
        {"api": "broken.yaml"},
        {"key_env": KEY},
    ],
    ids=range(7),
)
def test_a_key_in_the_wrong_place_is_refused_and_not_repeated(options):
    Path("broken.yaml").write_text(f"headers: {{token: {KEY}")
    with mock.patch("requests.Session.request", side_effect=AssertionError), pytest.raises(UserError) as error:
        client(**{"url": "http://127.0.0.1:1/"} | options).answers(PIXELS[:1])
    assert KEY not in str(error.value)
