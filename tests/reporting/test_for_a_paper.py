"""What a report offers a paper: vector pictures, LaTeX tables, readable curves, and the jobs' details."""

import base64
import csv
import io
import itertools
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from ppoison.data import TensorImages
from ppoison.reporting import canvas, latex, report
from ppoison.reporting.tables import Table
from ppoison.store.files import write_json
from ppoison.tracking import Tracker

HOSTILE = '[1in] *\\input{/nowhere} } 100% & #1 $x^^5c_y$ ~ <b>|"`!` -- é ß 猫 ε \x1b\0\n\\\\ \\end{document}'
PLAIN = {"eps": 0, "l1_test": 0, "l1_queries": 0}


def job(number, details=None, record=None, **changes):
    result = {
        **{"format_version": 1, "dataset": "digits", "queries": "letters", "attack": "knockoff", "budget": 100},
        **{"defense": "mad", "eps": 0.5, "recovery": "none", "seed": 0, "classes": 10, "victim_acc": 0.99},
        **{"defender_acc": 0.99, "attacker_acc": 0.8, "fidelity": 0.8, "l1_test": 0.5, "l1_queries": 0.5},
    }
    for name, content in {"result": result | changes, "details": details, "job": record}.items():
        if content:
            write_json(Path(f"sweep/{number}/{name}.json"), content)


def made():
    return report([Path("sweep")])


@pytest.fixture
def figures(monkeypatch):
    """Each picture's figure by its name. Nothing is drawn."""
    found = {}

    def keep(figure, path, dpi):
        found[path.stem] = figure
        path.touch()

    monkeypatch.setattr(canvas, "_save", keep)
    return found


def test_each_picture_is_a_pdf_and_an_svg_too_and_stale_files_go():
    job(0, dataset=HOSTILE, defense=HOSTILE)
    for name in ("budget.pdf", "points_2.tex", "points_of_mine.tex"):
        write_json(Path("sweep/report", name), {})
    first, _ = made().pictures
    pdf = first.with_suffix(".pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert ElementTree.parse(first.with_suffix(".svg")).getroot().tag.endswith("svg")
    assert {path.name for path in first.parent.glob("*.tex")} == {"points.tex", "points_of_mine.tex"}
    assert not first.with_name("budget.pdf").exists()
    links = re.findall(r'href="([^#].*?)"', (first.parent / "index.html").read_text("utf-8"))
    assert len(links) == 5 and all((first.parent / link).exists() for link in links)


def test_no_users_text_reaches_tex_as_a_command():
    allowed = r"\\([#$%&_{}'`]|text(backslash|asciicircum|asciitilde)|texttt\{\\symbol|ss)|\$(\\varepsilon|\{[<>|]\})\$"
    assert not set(re.sub(allowed, "", latex.escaped(HOSTILE))) & set("\\$%&#^_~\n\0\x1b")
    assert latex.escaped("mad_argmax é 猫 82.0 ± 1%") == r"mad\_argmax \'{e} {[}U+732B{]} 82.0 $\pm$ 1\%"


@pytest.mark.slow
@pytest.mark.parametrize("preamble", ["", r"\usepackage{graphicx}"])
def test_the_tables_compile(figures, preamble):
    """It needs pdflatex: Debian's texlive-latex-base is enough."""
    for number, (eps, recovery) in enumerate(itertools.product(range(1, 41), ["none", HOSTILE])):
        job(number, dataset=HOSTILE, defense=HOSTILE, eps=eps, recovery=recovery, honest_loss=0.01)
    write_json(Path("sweep/failed/job.json"), {"status": "failed", "name": HOSTILE, "error": HOSTILE * 5000})
    folder = made().folder
    letters = [chr(code) for code in (*range(0x250), *range(0x370, 0x400), *range(0x2000, 0x2300))]
    latex.write(
        folder / "letters", [Table("", ["all"], [["".join(letters[at : at + 40])] for at in range(0, 1504, 40)])]
    )
    names = sorted(path.stem for path in folder.glob("*.tex"))
    assert names == ["leaderboard", "leaderboard_2", "letters", "points", "problems"]
    body = "".join(rf"\input{{{name}}}" for name in names)
    source = rf"\documentclass{{article}}{preamble}\begin{{document}}{body}\typeout{{THE END}}\end{{document}}"
    (folder / "paper.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "THE END" in done.stdout, done.stdout[-2000:]
    assert not re.search("Missing character|Float too large", (folder / "paper.log").read_text(errors="replace"))
    assert (folder / "paper.aux").read_text().count(r"\newlabel{tab:points}") == 1


def test_axes_fit_the_data_and_coinciding_curves_keep_their_looks_and_labels(figures):
    job(0, attacker_acc=0.95, **PLAIN)
    for number, (defense, eps) in enumerate(itertools.product("abc", [0.25, 0.5, 1]), 1):
        job(number, defense=defense, eps=eps, l1_test=eps, attacker_acc=0.95 - eps / 20)
    made()
    for name in ("tradeoff_accuracy", "tradeoff_l1"):
        (axes,) = figures[name].axes
        low, high = axes.get_ylim()
        assert 88 < low < 90 and 95 < high < 97
        lower, *upper = lines = [line for line in axes.lines if line.get_label() in "abc"]
        assert len({line.get_marker() for line in lines}) == 3
        assert all(line.is_dashed() and line.get_linewidth() < lower.get_linewidth() for line in upper)
        assert [text.get_text() for text in axes.texts] == ["ε=0.25", "ε=0.5", "ε=1"] * 3
        renderer = FigureCanvasAgg(figures[name]).get_renderer()
        boxes = [text.get_window_extent(renderer) for text in axes.texts]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_twins_are_marked_the_honest_loss_is_averaged_and_labels_only_draws_no_warning(figures, capsys):
    job(0, **PLAIN)
    job(1, defense="random_noise", **PLAIN)
    job(2, seed=1, **PLAIN)
    job(3, honest_loss=0.01)
    job(4, honest_loss=0.04, seed=1)
    job(5, defense="argmax", eps=0, honest_loss=None)
    folder = made().folder
    results, points = (
        csv.DictReader((folder / f"{name}.csv").read_text().splitlines()) for name in ("results", "points")
    )
    assert [row["twin_of"] for row in results] == ["1", "", "", "", "", ""]
    assert {row["defense"]: row["honest_loss"] for row in points} == {"none": "", "argmax": "", "mad": "0.025"}
    assert "was run against mad. " in capsys.readouterr().out


def test_the_page_has_the_command_the_curves_and_some_answers(figures, capsys):
    images = TensorImages(torch.full((9, 1, 4, 4), 77, dtype=torch.uint8))
    clean, answers = torch.tensor([[0.9, 0.1]] * 9), torch.tensor([[0.3, 0.7]] * 9)
    for seed, accuracies in enumerate([(0.25, 0.5), (0.5, 1.0)]):
        tracker = Tracker()
        tracker.curve("attacker", [{"epoch": n, "loss": 1, "test_acc": acc} for n, acc in enumerate(accuracies, 1)])
        tracker.curve("victim", [{"epoch": 1, "loss": 2}, {"epoch": 2, "loss": 1}])
        tracker.samples(images, clean, answers, ["<cat>", "dog"])
        job(seed, tracker.details, {"command": "python -m ppoison.run -m 'a=<b>' logger.api_key=hush"}, seed=seed)
    job(2, {"curves": 3}, {"overrides": ["defense.eps=1"]}, eps=1)
    page = (made().folder / "index.html").read_text("utf-8")

    copy, victim = ([line.get_xydata().tolist() for line in axes.lines] for axes in figures["learning"].axes)
    assert (copy, victim) == ([[[1, 37.5], [2, 75]]], [[[1, 2], [2, 1]]])
    assert (
        page.count("<td>&lt;cat&gt;: 0.90, dog: 0.10</td>") == page.count("<td>dog: 0.70, &lt;cat&gt;: 0.30</td>") == 5
    )
    image = Image.open(io.BytesIO(base64.b64decode(re.search(r'"query 1" src=".*?,(.*?)"', page)[1])))
    assert (image.size, image.getpixel((0, 0))) == ((4, 4), 77)
    assert page.count("a=&lt;b&gt;") == page.count("ppoison.run defense.eps=1") == 1
    assert "hush" not in page
    assert "2/details.json cannot be read" in capsys.readouterr().out


def test_a_job_keeps_its_command_curves_and_queries_with_any_logger(project):
    outcome = project.run("logger._target_=ppoison.tracking.Tracker")
    (details,), (record,) = outcome.read("details.json"), outcome.read("job.json")
    assert record["command"].startswith("python -m ppoison.run logger._target_=ppoison.tracking.Tracker ")
    assert details["curves"]["attacker"][-1]["test_acc"] == outcome.result["attacker_acc"]
    assert len(details["queries"]) == 5
