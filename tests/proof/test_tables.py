"""Tables of a suspect's answers, as people write them."""

from pathlib import Path

import pytest

from ppoison.errors import UserError
from ppoison.proof import tables

NAMES = [(Path("exhibits"), f"{each}.png") for each in "abc"]


def read(header, rows, classes=("cat", "dog")):
    Path("api.csv").write_text("\n".join([header, *(f"{f}.png,{row}" for f, row in zip("abc", rows, strict=True))]))
    return tables.read(Path("api.csv"), NAMES, classes)[1]


@pytest.mark.parametrize(
    ("header", "rows", "second"),
    [
        ("file,label,prediction", ["cat,dog", "dog,cat", "cat,cat"], [1, 0, 0]),
        ("file,predicted,label", ["dog,cat", "cat,dog", "cat,cat"], [1, 0, 0]),
        ("file,pred,confidence", ["0,0.9", "1,0.99", "0,0.6"], [0, 1, 0]),
        ("file,label,pred,cat,dog", ["0,1,0.2,0.8", "0,0,0.9,0.1", "1,1,0.4,0.6"], [0.8, 0.1, 0.6]),
        ("file,score", ["0.025", "0.301", "0.99"], [0.025, 0.301, 0.99]),
        ("file,score", ["0.25", "1.0000001", "0.5"], [0.25, 1, 0.5]),
        ("file,cat,dog", ["0,-100", "-100,0", "0,-100"], [0, 1, 0]),
        ("file,score", ["2.5", "30.1", "99"], [0.025, 0.301, 0.99]),
        ("file,score", ["0.3", "-2", "-0.5"], [0.5744, 0.1192, 0.3775]),
    ],
)
def test_the_suspects_own_answers_are_read(header, rows, second):
    assert read(header, rows)[:, 1].tolist() == pytest.approx(second, abs=1e-4)


@pytest.mark.parametrize(
    ("header", "rows"),
    [("file,a,b,c", [".98,.01,.01", "-1,-1,-1", ".1,.2,.7"]), ("file,label", ["cat", "", "dog"])],
)
def test_a_missing_answer_is_refused(header, rows):
    with pytest.raises(UserError, match="did not answer"):
        read(header, rows, ["cat", "dog", "owl"])


def test_a_score_beside_a_label_is_refused_since_either_may_be_the_answer():
    with pytest.raises(UserError, match="answers alone"):
        read("file,class,pred", ["cat,.9", "dog,.8", "cat,.7"])
