"""Shows which edited code computes what the last release did, and lets that code keep the release's cache keys.

`make same-code` runs the jobs of `same_code_jobs.py` twice from empty caches, with the release's code and with this
checkout's, and compares every cached stage and every figure, bit for bit. Only if all agree does it write
same_code.json, and only for the code that was in those jobs' keys.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "3125e82"
# Code that is known to compute something else. It keeps no key, and the jobs that use it need not agree.
CHANGED = {
    "Padding": "0.2.0 gave it the keys of 0.1.0, which kept fewer of a noisy victim's answers",
    "Cautious": "the same",
}
RENAMED = {"_blended": "blended"}  # since the release


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE, "ppoison", "conf"], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def run_jobs(checkout, only=()):
    """For each job: the code in its keys (`code`), and a digest of each thing that it computed (`outputs`)."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, Path(__file__).with_name("same_code_jobs.py"), *only]
        environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"The jobs failed with the code in {checkout}:\n{done.stderr[-3000:]}")
        return json.loads(Path(folder, "jobs.json").read_text())


def differences(old, new):
    """By job, what the old code computed and the new code does not. The new may compute more."""
    found = {job: sorted({name for name, _ in _pairs(old[job]) - _pairs(new[job])}) for job in old}
    return {job: names for job, names in found.items() if names}


def _pairs(job):
    return set(map(tuple, job["outputs"]))


def same_versions(old, new, changed=CHANGED):
    """The content of same_code.json. Code that was in none of the release's keys gets "", which adds nothing to one."""
    differing = differences(old, new)
    excused = {job for job in differing if {name for name, *_ in new[job]["code"]} & set(changed)}
    if unexplained := [f"{job}: {', '.join(names)}" for job, names in differing.items() if job not in excused]:
        remedy = "Undo the edit, or add the name of what you changed to CHANGED in tests/support/same_code.py."
        sys.exit("\n".join(["These jobs compute something else than the release:", *unexplained, remedy]))
    released, same = {}, {}
    for job in old.values():
        for name, _, version in job["code"]:
            released.setdefault(RENAMED.get(name, name), set()).add(version)
    for job in new.keys() - excused:
        for name, digest, _ in new[job]["code"]:
            versions = released.get(name, {""})
            if name not in changed and len(versions) == 1 and digest not in versions:
                same.setdefault(name, {})[digest] = min(versions)
    return same


def write(same):
    lines = (f"  {json.dumps(name)}: {json.dumps(same[name], sort_keys=True)}" for name in sorted(same))
    (ROOT / "ppoison/store/same_code.json").write_text(
        '{"format_version": 1, "same": {\n' + ",\n".join(lines) + "\n}}\n"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit("It takes no names: the jobs decide what is the same.")
    with tempfile.TemporaryDirectory() as release:
        old = run_jobs(unpack_release(release))
    write(same := same_versions(old, run_jobs(ROOT)))
    print(f"{len(old)} jobs were compared with {RELEASE}, and {len(same)} definitions keep their keys.")
