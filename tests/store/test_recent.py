import torch

from ppoison.store import recent


def test_the_least_recently_used_tensor_makes_room(monkeypatch):
    monkeypatch.setattr(recent, "_held", {})
    monkeypatch.setattr(recent, "_MOST_BYTES", 80)
    made, sizes = [], {"a": 10, "b": 10, "c": 10, "huge": 21}
    for key in ("a", "b", "a", "c", "a", "b", "huge", "huge"):
        assert len(recent.recently(key, lambda key=key: made.append(key) or torch.zeros(sizes[key]))) == sizes[key]
    assert made == ["a", "b", "c", "b", "huge", "huge"]
