"""Record that edited code computes what it did, so that it keeps its cache keys. Run it by `make same-code`.

Each argument is NAME, or NAME=VERSION for code that had `NAME@VERSION` in its keys. With none, every name that is
recorded already keeps its version.
"""

import json
import sys

from ppoison.store import code


def record(versions):
    table = json.loads(code.SAME_CODE.read_text())
    for name, version in (versions or {name: min(each.values()) for name, each in table["same"].items()}).items():
        if not (homes := [module for module in code._SOURCES if name in code._scope(module)[0]]):
            sys.exit(f"ppoison defines no {name}.")
        table["same"][name] = {code.source_digest((module, name)): version for module in sorted(homes)}
    lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in sorted(table["same"].items()))
    code.SAME_CODE.write_text('{"format_version": 1, "same": {\n' + ",\n".join(lines) + "\n}}\n")


if __name__ == "__main__":
    record({name: version for name, _, version in (each.partition("=") for each in sys.argv[1:])})
