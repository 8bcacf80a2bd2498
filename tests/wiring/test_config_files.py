"""YAML as editors save it, Hydra's own features, and settings that cannot fit."""

import zipfile

import bars
import numpy as np
import pytest
import yaml

pytestmark = pytest.mark.usefixtures("shared_stages", "blank_pictures")

BODY = "# @package _global_\ndefaults:\n  - npz\ndataset:\n  name: bärs\n  path: bars.npz\n"


def prepare(project, content, name="bars.yaml", ok=True):
    bars.lay_out(project.folder)
    (project.folder / "mine/dataset").mkdir(parents=True)
    (project.folder / "mine/dataset" / name).write_bytes(content)
    return project.run("--config-dir mine dataset=bars", command="prepare", ok=ok)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (BODY.replace("\n", "\r\n").encode("utf-8-sig"), "bars.yaml"),
        (BODY.encode("utf-16"), "bars.yaml"),
        (f"%YAML 1.1\n---\n# {'long ' * 200}\n\n{BODY}...\n".encode(), "bars.yaml"),
        (BODY.encode(), "bars.yml"),
    ],
    ids=["windows", "utf-16", "preamble", "yml"],
)
def test_a_file_is_read_as_it_was_saved(project, content, name):
    assert "bärs is ready: 88 training" in prepare(project, content, name).out


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BODY.encode("cp1252"), "not UTF-8 text, at line 5"),
        (BODY.replace("  name", "\tname").encode(), "not tabs"),
        (BODY.replace("  path", "\xa0 path").encode(), "line 6, has an invisible character"),
        (BODY.partition("\n")[2].encode(), "must start with the line `# @package _global_`"),
        (f"{BODY}  name: again\n".encode(), "duplicate key"),
        (b"", "is empty"),
    ],
    ids=["code page", "tabs", "no-break space", "no header", "twice", "empty"],
)
def test_a_fault_names_the_file_and_the_cause(project, content, cause):
    error = prepare(project, content, ok=False).err
    assert "bars.yaml" in error
    assert cause in error


def test_a_terminal_that_lacks_a_character_gets_it_escaped(project):
    line = "--cfg job dataset.name='bärs'"
    assert "b\\xe4rs" in project.spawn(line, env={"PYTHONIOENCODING": "ascii"}).out


def test_paths_stay_relative_to_the_command_under_chdir(project):
    bars.lay_out(project.folder)
    assert project.run(f"-m hydra.job.chdir=true {bars.NPZ} {bars.SERVED}").result["victim_acc"] == 1
    assert (project.folder / "cache/attacker").is_dir()


def test_a_glob_gives_only_whole_attacks(project):
    outcome = project.run("-m attack=glob([*base,captions,jbda,seeds]) until=victim")
    assert [job["name"].split()[2] for job in outcome.read("job.json")] == ["jbda", "seeds"]
    assert "job 1 of 2 done, about" in outcome.err
    assert "job 2 of 2 done" in outcome.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-m +sweeps=ablations level=5 defense=mad", "level 5 is out of range"),
        ("objective=speed", "objective must be one of attacker_acc"),
        ("-m hydra/sweeper=optuna", "objective=attacker_acc"),
        ("dataset.size=100000", "dataset.size 100,000×100,000"),
        ("dataset.size=2000 dataset.train_limit=2 dataset.test_limit=2 queries.count=1", "arch lenet on images of"),
        ("queries.count=1e12", "queries.count 1,000,000,000,000"),
        ("attack=jbda attack.budget=1e12", "attack.budget 1,000,000,000,000 with 10 classes"),
        ("recovery=bayes recovery.samples=1e12", "recovery.samples"),
        ("thief=naive attacker.batch_size=1e9", "attacker.batch_size 1,000,000,000 would need"),
    ],
)
def test_what_cannot_work_is_refused_by_name(project, line, message):
    assert message in project.refused(line)


def test_an_array_larger_than_memory_is_refused_from_its_header(project):
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("x_train.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": (10**10, 99, 99)})
    assert "huge.npz: x_train, uint8 of" in project.refused("dataset=npz dataset.path=huge.npz")


@pytest.mark.slow
def test_optuna_searches_for_the_figure_that_the_user_names(project):
    line = "-m hydra/sweeper=optuna objective=l1_test hydra.sweeper.n_trials=4 hydra.sweeper.n_jobs=2"
    outcome = project.run(
        [*line.split(), "hydra.sweeper.sampler.seed=0", "defense.eps=interval(0.1,0.9)", "report=true"]
    )
    best = yaml.safe_load(next(outcome.folder.rglob("optimization_results.yaml")).read_text())
    assert best["best_value"] == min(result["l1_test"] for result in outcome.results)
    assert best["best_params"]["defense.eps"] == pytest.approx(best["best_value"], abs=1e-5)
    assert "job 4 of 4 done" in outcome.err
