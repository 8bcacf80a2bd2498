"""Whatever a network returns, `DefendedModel` and the command line read the same posteriors from it."""

from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ppoison import DefendedModel
from ppoison.defenses import GRAD2, MAD, NoDefense
from ppoison.errors import UserError
from ppoison.models import NetworkSpec

FORMS = {
    "logits": lambda z: z,
    "log-softmax": lambda z: z.log_softmax(1),
    "softmax": lambda z: z.softmax(1),
    "object": lambda z: SimpleNamespace(logits=z, loss=None),
    "tuple": lambda z: (z, z.repeat(1, 3)),
    "dict": lambda z: {"features": z.repeat(1, 3), "logits": z},
    "dict of one": lambda z: {"y": z.softmax(1), "loss": None},
    "1×1 maps": lambda z: z[..., None, None],
    "squeezed": lambda z: z.squeeze(),
    "one logit": lambda z: z[:, 1:] - z[:, :1],
    "one squeezed logit": lambda z: (z[:, 1] - z[:, 0]).squeeze(),
    "one probability": lambda z: (z[:, 1:] - z[:, :1]).sigmoid().view(-1),
}
FAULTS = {
    "come out of a sigmoid": lambda z: z.sigmoid(),
    "come out of a tanh": lambda z: F.tanh(z).contiguous(),
    "as floats": lambda z: z.argmax(1),
    "a row of logits for each": lambda z: z.mean(0, keepdim=True),
}
X = torch.rand(5, 1, 2, 2, generator=torch.Generator().manual_seed(0))


class Net(nn.Module):
    def __init__(self, form):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([[3.0, -2, 1, -4], [-1, 2, -3, 2]]))
        self.form = (FORMS | FAULTS | {"dropout": lambda z: F.dropout(z), "two": lambda z: {"a": z, "b": -z}})[form]

    def forward(self, x):
        return self.form(F.linear(x.flatten(1), self.weight))


def as_the_commands_do(form):
    return NetworkSpec("test_outputs.Net", (1, 2, 2), 2, [0], [1], {"form": form}).blank()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [1, 5])
def test_every_form_gives_the_same_posteriors(form, size):
    x = X[:size]
    expected = Net("logits")(x).softmax(1)
    torch.testing.assert_close(as_the_commands_do(form)(x).softmax(1), expected)
    with torch.inference_mode():
        torch.testing.assert_close(DefendedModel(Net(form), NoDefense())(x), expected)


@pytest.mark.parametrize("form", ["softmax", "object", "tuple"])
@pytest.mark.parametrize("make", [MAD, GRAD2, lambda surrogate: MAD(surrogate, jacobian="full")])
def test_a_surrogate_is_read_in_the_same_way(form, make):
    y = torch.tensor([[0.5, 0.5]]).repeat(5, 1)
    torch.testing.assert_close(make(Net(form))(X, y), make(Net("logits"))(X, y))


@pytest.mark.parametrize("message", FAULTS)
def test_what_is_neither_logits_nor_probabilities_is_refused(message):
    for attempt in (lambda: as_the_commands_do(message), lambda: DefendedModel(Net(message), NoDefense())(X)):
        with pytest.raises(UserError, match=message):
            attempt()


def test_of_two_unnamed_outputs_a_job_says_which_it_reads_and_a_bare_model_refuses(capsys):
    torch.testing.assert_close(as_the_commands_do("two")(X), Net("logits")(X))
    assert "a is read as its scores" in capsys.readouterr().err
    with pytest.raises(UserError, match="Name the classes' scores `logits`"):
        DefendedModel(Net("two"), NoDefense())(X)


def test_squashed_scores_are_read_as_the_user_says():
    scores = Net("logits")(X).sigmoid()
    api = DefendedModel(Net("come out of a sigmoid"), NoDefense(), outputs="probabilities")
    torch.testing.assert_close(api(X), scores / scores.sum(1, keepdim=True))


def test_answers_that_differ_between_calls_draw_a_warning():
    with pytest.warns(UserWarning, match="differ between two calls"):
        DefendedModel(Net("dropout"), NoDefense())(X)
